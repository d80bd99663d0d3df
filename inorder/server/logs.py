"""The log's two formats. There is no access log: a path or a query may hold a user's data."""

import json
import logging
import sys
import time
from datetime import UTC, datetime


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def configure_logging(format: str, level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    text = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    text.converter = time.gmtime
    handler.setFormatter(JsonFormatter() if format == "json" else text)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("inorder").setLevel(level.upper())
    # It warns of each run that it leaves out while the last one is still busy.
    logging.getLogger("apscheduler").setLevel(logging.ERROR)
    # It quotes a malformed request, Authorization header and all. Inorder's own errors are
    # logged by `api.problems`.
    logging.getLogger("aiohttp.server").setLevel(logging.CRITICAL)

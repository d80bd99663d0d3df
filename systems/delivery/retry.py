"""Whether and when a failed request is tried again."""

import random
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

from systems.model.policy import Retry
from systems.outbound.sender import Response

MAX_RETRY_AFTER = 3600


def wait_before_retry(
    retry: Retry, response: Response, attempts: int, now: datetime
) -> float | None:
    """Seconds, after that many failed attempts. None if the failure is final."""
    if attempts > len(retry.schedule) or not (retry.on == "any" or is_transient(response)):
        return None
    scheduled = retry.schedule[attempts - 1] * random.uniform(1, 1.1)
    return max(scheduled, min(_asked_for(response.retry_after, now), MAX_RETRY_AFTER))


def is_transient(response: Response) -> bool:
    if response.status is None:
        return not response.refused
    return response.status in (408, 429) or 500 <= response.status < 600


def _asked_for(header: str | None, now: datetime) -> float:
    text = (header or "").strip()
    if text.isascii() and text.replace(".", "", 1).isdigit():
        return float(text)
    try:
        until = parsedate_to_datetime(text)
        return (until.replace(tzinfo=until.tzinfo or UTC) - now).total_seconds()
    except (ValueError, OverflowError):
        return 0

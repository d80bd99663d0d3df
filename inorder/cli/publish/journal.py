"""Remembers how far each `publish --file` has got, for `--resume`.

A run has a token, which is on disk before its first request. A record without an id gets one
made of the token and the record's number, so the server knows it if it is ever sent again. The
count of records done only saves work, and protects those that retention has since removed.
"""

import hashlib
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, astuple, dataclass, field
from pathlib import Path

from inorder.cli.shared.endpoint import Endpoint
from inorder.cli.shared.errors import Failed
from inorder.cli.shared.terminal import note

_KEEP_FINISHED_SECONDS = 90 * 86400
_TABLE = """
CREATE TABLE IF NOT EXISTS runs (
    token TEXT, target TEXT, path TEXT, first TEXT, skip INTEGER, done INTEGER, digest TEXT,
    position INTEGER, unsure_since REAL, finished INTEGER, started_at REAL,
    PRIMARY KEY (token, target)
)
"""
# A pipe, or a file that was moved, is known by its first record. The last case is a pipe whose
# run stopped before it had one.
_FIND = """
SELECT * FROM runs WHERE first = :first OR path = :path OR coalesce(path, first, :path) IS NULL
ORDER BY first IS :first DESC, target = :target DESC, path IS :path DESC, started_at DESC LIMIT 1
"""


@dataclass
class Run:
    token: str
    # Hashes: of the server, tenant and key; of the file's path; and of its first record.
    target: str
    path: str | None
    first: str | None = None
    skip: int = 0
    # The records that the server has acknowledged, their hash, and the last new position.
    done: int = 0
    digest: str = ""
    position: int = 0
    # Set while records after `done` may be in the log too: none was sent before this time.
    unsure_since: float | None = None
    finished: bool = False
    started_at: float = field(default_factory=time.time)


def fingerprint(*parts: str | bytes | None) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def target_of(endpoint: Endpoint) -> str:
    """With the key, which may be all that tells two tenants apart."""
    return fingerprint(endpoint.url, endpoint.tenant, endpoint.key)


class Journal:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        db.execute(_TABLE)
        expired = time.time() - _KEEP_FINISHED_SECONDS
        db.execute("DELETE FROM runs WHERE finished AND started_at < ?", (expired,))

    def earlier(self, run: Run) -> Run | None:
        """The latest run of the same file, by preference to the same server."""
        row = self._db.execute(_FIND, asdict(run)).fetchone()
        return Run(*row) if row else None

    def save(self, run: Run) -> None:
        values = astuple(run)
        try:
            self._db.execute(f"REPLACE INTO runs VALUES ({', '.join('?' * len(values))})", values)
        except sqlite3.Error as error:
            raise Failed(_unusable(error)) from None


@contextmanager
def open_journal(*, needed: bool) -> Iterator[Journal]:
    try:
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        db = sqlite3.connect(folder / "publish.db", timeout=30, isolation_level=None)
        journal = Journal(db)
    except (OSError, sqlite3.Error) as error:
        if needed:
            raise Failed(_unusable(error)) from None
        note(_unusable(error), "This run cannot be resumed.")
        journal = Journal(db := sqlite3.connect(":memory:"))
    with closing(db):
        yield journal


def _folder() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(state, "inorder")


def _unusable(error: Exception) -> str:
    cause = getattr(error, "strerror", None) or error
    return f"Cannot keep progress in {_folder()}: {cause}. Name another folder in XDG_STATE_HOME."

"""A worker's right to send.

The rules:

1. A worker has one row in `workers`, and renews its `expires_at`. Its systems name that row, so
   ten thousand of them cost one write a second.
2. It sends only while its own monotonic clock says that the row cannot have expired. The count
   starts before the renewal leaves, so it runs out before the database's does.
3. Any worker may delete an expired row, which frees its systems. Claiming a system raises the
   fence on its cursors, and every write of progress names the fence that it knows. So a worker
   that was frozen past its lease moves nothing.
4. A row that has expired but is still there can be renewed: nobody has taken over.
5. A worker that renews late deletes no row for one lease. The database may have been away for
   everyone, and the others then hold responses that they have yet to record.

Rows, not session locks, because those do not survive a transaction pooler.
"""

import asyncio
import logging
import time
from collections.abc import Callable

from base.ids import new_id
from base.postgres.database import Database

log = logging.getLogger("inorder")

_JOIN = """
INSERT INTO inorder.workers (id, expires_at) VALUES ($1, now() + $2 * interval '1 second')
ON CONFLICT DO NOTHING
"""
_RENEW = """
WITH renewed AS (
    UPDATE inorder.workers SET expires_at = now() + $2 * interval '1 second', draining = $3
    WHERE id = $1 RETURNING id
)
SELECT EXISTS (SELECT FROM renewed),
    ARRAY(SELECT id FROM inorder.workers WHERE id <> $1 AND expires_at > now() AND NOT draining),
    EXISTS (SELECT FROM inorder.workers WHERE id <> $1 AND expires_at <= now())
"""
_LEAVE = "DELETE FROM inorder.workers WHERE id = $1"
# Leaves room for clocks that run at slightly different speeds, and for a write in progress.
_TRUSTED_SHARE = 0.9


class Lease:
    def __init__(self, db: Database, seconds: float, on_lapse: Callable[[], None]) -> None:
        self._db = db
        self._seconds = seconds
        self._on_lapse = on_lapse
        self._valid_until = 0.0
        self._patient_until = 0.0
        self._lapse: asyncio.TimerHandle | None = None
        self._joined = False
        self.worker_id = new_id("wrk")
        self.leaving = False
        # The workers that share the systems, in an order that all of them agree on.
        self.members: list[str] = []
        self.others_expired = False

    @property
    def valid(self) -> bool:
        return time.monotonic() < self._valid_until

    @property
    def renew_seconds(self) -> float:
        return min(1, self._seconds / 4)

    async def renew(self) -> bool:
        """False if the systems were taken. The next call then joins under a new id."""
        if not self._joined:
            await self._db.run(_JOIN, self.worker_id, self._seconds)
            self._joined = True
        asked, leaving = time.monotonic(), self.leaving
        [(held, others, expired)] = await self._db.all(
            _RENEW, self.worker_id, self._seconds, leaving
        )
        if not held:
            log.warning("This worker's systems were taken over")
            self.worker_id, self.members = new_id("wrk"), []
            self._joined, self._valid_until = False, 0
            return False
        self.members = sorted(others if leaving else [*others, self.worker_id])
        if self._valid_until and not self.valid:
            self._patient_until = time.monotonic() + self._seconds
        self.others_expired = expired and time.monotonic() > self._patient_until
        self._valid_until = asked + self._seconds * _TRUSTED_SHARE
        if self._lapse:
            self._lapse.cancel()
        left = self._valid_until - time.monotonic()
        self._lapse = asyncio.get_running_loop().call_later(left, self._on_lapse)
        return True

    async def leave(self) -> None:
        self._valid_until = 0
        if self._lapse:
            self._lapse.cancel()
        await self._db.run(_LEAVE, self.worker_id)

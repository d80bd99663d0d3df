"""Ends the sessions of Inorder nodes that froze, or were cut off, while they held locks.

PostgreSQL's own timeouts leave gaps: none of them ends a session that waits for its client in the
middle of a statement, between Parse and Bind or between Execute and Sync. Its locks, such as that
of a log's counter, would stop every other node until TCP gave up, or for as long as the freeze.
"""

import asyncio
import logging

from base.health import Health
from base.postgres.database import STUCK_SECONDS, Database

log = logging.getLogger("inorder")

# Only Inorder's own: an application may keep `inorder.publish()` open for as long as it likes.
_END = f"""
SELECT pg_terminate_backend(pid) FROM pg_stat_activity a
WHERE datname = current_database() AND usename = current_user AND application_name = 'inorder'
  AND state = 'active' AND wait_event IN ('ClientRead', 'ClientWrite')
  AND state_change < now() - interval '{STUCK_SECONDS} seconds'
  AND (backend_xid IS NOT NULL
       OR EXISTS (SELECT FROM pg_locks WHERE pid = a.pid AND locktype = 'advisory'))
"""


def watch_for_stuck_sessions(db: Database, health: Health) -> None:
    """`db` must be its own, because every connection of a shared pool may be waiting."""

    async def end_them() -> None:
        if ended := await db.all(_END):
            log.warning("Ended %d database sessions that held locks for a silent node", len(ended))

    health.repeat("lock watch", end_them, lambda: asyncio.sleep(1))

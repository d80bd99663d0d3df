"""Ends the sessions of Inorder nodes that froze, or were cut off, while they held locks.

PostgreSQL's own timeouts leave gaps: none of them ends a session that waits for its client in the
middle of a statement, between Parse and Bind or between Execute and Sync. Its locks, such as that
of a log's counter, would stop every other node until TCP gave up, or for as long as the freeze.
"""

import asyncio
import logging

import asyncpg

from base.health import Health
from base.postgres.database import STUCK_SECONDS, Database

log = logging.getLogger("inorder")

# Only Inorder's own: an application may keep `inorder.publish()` open for as long as it likes.
# Nodes may log in under different names, and ending a session without the right is an error.
_END = f"""
SELECT pg_terminate_backend(pid) FROM pg_stat_activity a
WHERE datname = current_database() AND application_name = 'inorder'
  AND (pg_has_role(usesysid, 'USAGE')
       OR pg_has_role('pg_signal_backend', 'USAGE')
          AND NOT EXISTS (SELECT FROM pg_roles WHERE oid = usesysid AND rolsuper))
  AND state = 'active' AND wait_event IN ('ClientRead', 'ClientWrite')
  AND state_change < now() - interval '{STUCK_SECONDS} seconds'
  AND (backend_xid IS NOT NULL
       OR EXISTS (SELECT FROM pg_locks WHERE pid = a.pid AND locktype = 'advisory'))
"""


def watch_for_stuck_sessions(db: Database, health: Health) -> None:
    """`db` must be its own, because every connection of a shared pool may be waiting."""
    allowed = True

    async def end_them() -> None:
        nonlocal allowed
        try:
            async with db.transaction() as tx:
                # A session belongs to its login. After `SET role`, it cannot even be seen.
                await tx.run("SET LOCAL ROLE NONE")
                ended = await tx.all(_END)
        except asyncpg.InsufficientPrivilegeError:
            if allowed:
                log.warning(
                    "This database role may not end a frozen node's sessions, which can then hold "
                    "up publishing. `inorder doctor` names the missing privilege"
                )
            allowed = False
            return
        allowed = True
        if ended:
            log.warning("Ended %d database sessions that held locks for a silent node", len(ended))

    health.repeat("lock watch", end_them, lambda: asyncio.sleep(1 if allowed else 60))

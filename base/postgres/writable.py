"""Finds out whether the database accepts writes, for `/readyz` and `inorder doctor`."""

import time
from contextlib import suppress

import asyncpg

from base.errors import Unavailable
from base.postgres.database import Database
from base.postgres.failures import WriteRefused

# A read-only database refuses it although it matches no row.
_NO_CHANGE = "DELETE FROM inorder.workers WHERE false"
# A full disk still takes writes that fit into existing pages, so this one needs about 1 MB of new
# ones. It is always rolled back. The second form is for a role that may not have temporary tables.
_GROWTH = (
    "CREATE TEMPORARY TABLE inorder_space_check AS SELECT generate_series(1, 30000)",
    "CREATE UNLOGGED TABLE inorder.space_check AS SELECT generate_series(1, 30000)",
)
# So that readiness does not flap while the disk has room for small writes only.
_DISK_FULL_SECONDS = 3

READ_ONLY = "the database is read-only"
DISK_FULL = "the database's disk is full"


class _RollBack(Exception):
    pass


async def write_problem(db: Database) -> str | None:
    """Cheap while all is well: space is checked only after a write has found none."""
    hosts = db.address.hosts
    try:
        await db.run(_NO_CHANGE)
        if (full_at := hosts.disk_full_at) is not None:
            if time.monotonic() - full_at < _DISK_FULL_SECONDS:
                return DISK_FULL
            await check_space(db)
            if hosts.disk_full_at == full_at:
                hosts.disk_full_at = None
    except WriteRefused as refusal:
        return READ_ONLY if refusal.cause == "read_only" else DISK_FULL
    except Unavailable:
        return "the database is unreachable"
    return None


async def check_space(db: Database) -> bool:
    """Raises `WriteRefused` if there is none. Returns False if the role may not find out."""
    for statement in _GROWTH:
        with suppress(asyncpg.InsufficientPrivilegeError, asyncpg.InvalidSchemaNameError):
            try:
                async with db.transaction() as tx:
                    await tx.run(statement)
                    raise _RollBack
            except _RollBack:
                return True
    return False

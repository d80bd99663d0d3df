"""Deletes a tenant: closes it in one transaction, and then removes its rows in small steps.

The tenant's own row goes last. While it has `deleted_at`, any node can continue the work.
"""

import time
from typing import Any

from sqlalchemy import Table, delete, func, select, tuple_, update

from base.errors import Conflict
from base.postgres.database import Database, Session
from base.postgres.shards import across_tenants, reachable
from streams.retention import ALLOW_REMOVAL
from streams.tables import logs, metadata, tenants
from streams.tenants import DEFAULT, get_tenant, hold_shard
from systems.model.tables import systems

_STEP = 1000

_DELETED = f"SELECT id FROM inorder.tenants WHERE deleted_at IS NOT NULL AND {reachable('id')}"
# A transaction that called `inorder.publish()` before a deletion may commit after it.
_WITH_LATE_EVENTS = f"""
SELECT DISTINCT tenant FROM inorder.outbox o
WHERE {reachable()}
  AND NOT EXISTS (SELECT FROM inorder.tenants WHERE id = o.tenant AND {reachable("id")})
"""
_DROP_LATE_EVENTS = """
DELETE FROM inorder.outbox
WHERE tenant = $1 AND NOT EXISTS (SELECT FROM inorder.tenants WHERE id = $1)
"""


async def close_tenant(db: Session, id: str) -> None:
    """From here on the tenant cannot be found, takes no events and sends none."""
    if id == DEFAULT:
        raise Conflict(
            "The tenant `default` cannot be deleted, because calls that name no tenant use it.",
            code="default_tenant",
        )
    async with db.transaction() as tx:
        await get_tenant(tx, id)
        # In the order in which edits of a system take these locks.
        await tx.run(
            update(systems)
            .where(systems.c.tenant == id)
            .values(state="stopped", halted_at=None, restart_at=None)
            .values(revision=systems.c.revision + 1)
        )
        await tx.run(
            update(tenants)
            .where(tenants.c.id == id)
            .values(deleted_at=func.now(), retention_days=None)
        )
        await tx.run(delete(logs).where(logs.c.tenant == id))


async def remove_deleted_tenants(db: Database) -> None:
    for (id,) in await across_tenants(db, _DELETED):
        await remove_tenant(db.of(id), id)
    for (id,) in await across_tenants(db, _WITH_LATE_EVENTS):
        await db.run(_DROP_LATE_EVENTS, id)


async def remove_tenant(db: Database, id: str, seconds: float = float("inf")) -> None:
    """Stops early after `seconds`, or when another node is at work on the same tenant."""
    deadline = time.monotonic() + seconds
    for table in _tenant_tables():
        after: tuple[Any, ...] | None = ()
        while after is not None:
            async with db.transaction() as tx:
                if time.monotonic() > deadline or not await _claim(tx, id):
                    return
                after = await _remove_some(tx, table, id, after)
    async with db.transaction() as tx:
        if await _claim(tx, id):
            await tx.run(delete(tenants).where(tenants.c.id == id))


def _tenant_tables() -> list[Table]:
    """Every declared table with a tenant. Children come before their parents, so that no cascade
    is large, and systems before the log, so that workers let go of them early."""
    tables = [table for table in reversed(metadata.sorted_tables) if "tenant" in table.c]
    return sorted(tables, key=lambda table: not table.foreign_keys)


async def _claim(tx: Session, id: str) -> bool:
    """Also keeps a slow node from removing the rows of a new tenant with the same id."""
    await hold_shard(tx, id)
    deleted = select(tenants.c.id).where(tenants.c.id == id, tenants.c.deleted_at.is_not(None))
    return bool(await tx.value(deleted.with_for_update(key_share=True, skip_locked=True)))


async def _remove_some(
    tx: Session, table: Table, id: str, after: tuple[Any, ...]
) -> tuple[Any, ...] | None:
    """Walks the primary key. Returns the last key that it removed, or None at the end."""
    # Without the tenant, because an index scan stops only at a comparison's first column.
    key = [column for column in table.primary_key if column.name != "tenant"] or [table.c.tenant]
    rest = [table.c.tenant == id]
    if after:
        rest.append(tuple_(*key) > after)
    row = await tx.first(select(*key).where(*rest).order_by(*key).offset(_STEP - 1).limit(1))
    last = tuple(row) if row else None
    if last:
        rest.append(tuple_(*key) <= last)
    await tx.run(ALLOW_REMOVAL)
    await tx.run(delete(table).where(*rest))
    return last

"""Removes a tenant's oldest events. The caller says which ones are still needed."""

from collections.abc import Awaitable, Callable
from datetime import timedelta

from sqlalchemy import func, select

from base.postgres.database import Database, Session
from streams import metrics
from streams.reading.lookups import position_at
from streams.tables import logs, tenants
from streams.tenants import Hold

_STEP = 1000
_STEPS_A_TURN = 10

_ALLOW = "SELECT set_config('inorder.pruning', 'on', true)"
_PRUNE = """
WITH gone AS (
    DELETE FROM inorder.events WHERE tenant = $1 AND position > $2 AND position <= $3
    RETURNING logged_at
)
UPDATE inorder.tenants SET pruned = $3, pruned_logged_at = (SELECT max(logged_at) FROM gone)
WHERE id = $1
"""

FirstNeeded = Callable[[Session, str], Awaitable[Hold | None]]


async def expired_through(db: Session, tenant: str) -> tuple[int, int]:
    """The last position that is pruned, and the last that is older than `retentionDays`."""
    [(days, pruned, head, now)] = await db.all(
        select(tenants.c.retention_days, tenants.c.pruned, logs.c.head, func.now())
        .join(logs, logs.c.tenant == tenants.c.id)
        .where(tenants.c.id == tenant)
    )
    if days is None:
        return pruned, pruned
    return pruned, await position_at(db, tenant, now - timedelta(days=days), pruned, head)


async def prune_events(db: Database, first_needed: FirstNeeded) -> None:
    for (tenant,) in await db.all(select(tenants.c.id).where(tenants.c.retention_days > 0)):
        while await _prune_some(db, tenant, first_needed):
            pass


async def _prune_some(db: Database, tenant: str, first_needed: FirstNeeded) -> bool:
    async with db.transaction() as tx:
        # A seek, a replay or a new webhook shares this lock, so none reaches back meanwhile.
        # Publishing never takes it.
        lock = select(tenants.c.id).where(tenants.c.id == tenant)
        if not await tx.value(lock.with_for_update(key_share=True, skip_locked=True)):
            return False
        pruned, through = await expired_through(tx, tenant)
        if through > pruned and (hold := await first_needed(tx, tenant)):
            through = min(through, hold.position - 1)
        through = min(through, pruned + _STEP * _STEPS_A_TURN)
        await tx.run(_ALLOW)
        for start in range(pruned, through, _STEP):
            await tx.run(_PRUNE, tenant, start, min(through, start + _STEP))
    metrics.pruned.inc(max(0, through - pruned))
    return through > pruned

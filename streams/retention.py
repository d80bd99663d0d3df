"""Removes a tenant's oldest events. The caller says which ones are still needed."""

from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta

from sqlalchemy import select

from base.postgres.database import Database, Session, Transaction
from base.postgres.shards import across_tenants, reachable
from streams import metrics
from streams.reading.lookups import position_at
from streams.tables import HEAD, tenants
from streams.tenants import Hold, hold_shard

_STEP = 1000
_STEPS_A_TURN = 10

# The trigger on `events` refuses every DELETE without it.
ALLOW_REMOVAL = "SET LOCAL inorder.pruning = 'on'"

_WITH_RETENTION = f"SELECT id FROM inorder.tenants WHERE retention_days > 0 AND {reachable('id')}"
_EXTENT = f"SELECT retention_days, pruned, {HEAD}, now() FROM inorder.tenants WHERE id = $1"
_PRUNE = f"""
DELETE FROM inorder.events WHERE tenant = $1 AND position > $2 AND position <= (
    SELECT max(position) FROM (
        SELECT position FROM inorder.events WHERE tenant = $1 AND position > $2 AND position <= $3
        ORDER BY position LIMIT {_STEP}) oldest)
RETURNING position, logged_at, stream, sequence
"""
# An append continues from this sequence once a stream has no events left.
_KEEP_SEQUENCES = """
INSERT INTO inorder.streams AS s (tenant, name, sequence)
SELECT $1, * FROM unnest($2::text[], $3::bigint[])
ON CONFLICT (tenant, name) DO UPDATE SET sequence = excluded.sequence
"""
_RECORD = """
UPDATE inorder.tenants SET pruned = $2, pruned_until = greatest(pruned_until, $3) WHERE id = $1
"""

FirstNeeded = Callable[[Session, str], Awaitable[Hold | None]]


async def expired_through(db: Session, tenant: str) -> tuple[int, int]:
    """The last position that is pruned, and the last that is older than `retentionDays`."""
    pruned, through, _ = await _expired(db, tenant)
    return pruned, through


async def _expired(db: Session, tenant: str) -> tuple[int, int, datetime]:
    node_time = datetime.now(UTC)
    days, pruned, head, now = await db.first(_EXTENT, tenant) or (None, 0, None, node_time)
    if days is None or head is None:
        return pruned, pruned, now
    # By the slower of two clocks, so that one that runs ahead deletes nothing early.
    cutoff = min(now, node_time) - timedelta(days=days)
    return pruned, await position_at(db, tenant, cutoff, pruned, head), cutoff


async def prune_events(db: Database, first_needed: FirstNeeded) -> None:
    """A tenant that fails does not stop the others."""
    failure = None
    for (tenant,) in await across_tenants(db, _WITH_RETENTION):
        try:
            pruned, through = await expired_through(db.of(tenant), tenant)
            while through > pruned and await _prune_some(db.of(tenant), tenant, first_needed):
                pass
        except Exception as error:
            failure = error
    if failure:
        raise failure


async def _prune_some(db: Database, tenant: str, first_needed: FirstNeeded) -> bool:
    async with db.transaction() as tx:
        await hold_shard(tx, tenant)
        # A seek, a replay or a new webhook shares this lock, so none reaches back meanwhile.
        # Publishing never takes it.
        lock = select(tenants.c.id).where(tenants.c.id == tenant)
        if not await tx.value(lock.with_for_update(key_share=True, skip_locked=True)):
            return False
        pruned, through, cutoff = await _expired(tx, tenant)
        if through > pruned and (hold := await first_needed(tx, tenant)):
            through = min(through, hold.position - 1)
        count = await _remove(tx, tenant, pruned, through, cutoff) if through > pruned else 0
    metrics.pruned.inc(count)
    return count > 0


async def _remove(tx: Transaction, tenant: str, after: int, through: int, cutoff: datetime) -> int:
    await tx.run(ALLOW_REMOVAL)
    gone = []
    for _ in range(_STEPS_A_TURN):
        if not (rows := await tx.all(_PRUNE, tenant, after, through)):
            break
        gone += sorted(rows, key=lambda row: row["position"])
        after = gone[-1]["position"]
    if gone:
        sequences = {row["stream"]: row["sequence"] for row in gone}
        await tx.run(_KEEP_SEQUENCES, tenant, list(sequences), list(sequences.values()))
        # A later time than the cutoff came from a wrong clock.
        times = (row["logged_at"] for row in gone if row["logged_at"] <= cutoff)
        await tx.run(_RECORD, tenant, after, max(times, default=None))
    return len(gone)

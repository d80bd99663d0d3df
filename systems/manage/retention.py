"""What systems keep from being pruned, and the pruning of their own records."""

import time

from base.postgres.database import Database, Session
from base.postgres.shards import across_tenants, reachable
from streams.retention import expired_through
from streams.tenants import Hold, Tenant
from systems.model.pending import FIRST_PENDING

KEEP_DAYS = 30
_STEP = 5000

_FIRST_NEEDED = f"""
SELECT * FROM (
    SELECT id AS system_id, name, least(
        {FIRST_PENDING},
        (SELECT min(position) FROM inorder.parked WHERE tenant = $1 AND system_id = s.id),
        (SELECT min(position) FROM inorder.replays WHERE tenant = $1 AND system_id = s.id)
    ) AS position
    FROM inorder.systems s WHERE tenant = $1 OFFSET 0
) needs WHERE position IS NOT NULL ORDER BY position, system_id LIMIT 1
"""
# Deleted systems are among them.
_WITH_OLD_ATTEMPTS = """
SELECT system FROM (SELECT DISTINCT system FROM inorder.webhook_versions WHERE tenant = $1) v
WHERE (SELECT min(id) FROM inorder.attempts WHERE tenant = $1 AND system = v.system) < $2
"""
# Each step begins where the last ended, so it does not pass the dead index entries again.
_PRUNE_ATTEMPTS = f"""
WITH step AS (
    SELECT max(id) AS last FROM (
        SELECT id FROM inorder.attempts WHERE tenant = $1 AND system = $2 AND id > $3 AND id < $4
        ORDER BY id LIMIT {_STEP}) oldest
), gone AS (
    DELETE FROM inorder.attempts
    WHERE tenant = $1 AND system = $2 AND id > $3 AND id <= (SELECT last FROM step)
)
SELECT last FROM step
"""
_PRUNE_VERSIONS = """
DELETE FROM inorder.webhook_versions v WHERE tenant = $1
  AND system NOT IN (SELECT slot FROM inorder.systems WHERE tenant = $1)
  AND (SELECT min(id) FROM inorder.attempts WHERE tenant = $1 AND system = v.system) IS NULL
"""
_WITH_VERSIONS = f"SELECT DISTINCT tenant FROM inorder.webhook_versions WHERE {reachable()}"
_OLD_ALERT = f"sent_at < now() - interval '{KEEP_DAYS} days'"
_WITH_OLD_ALERTS = (
    f"SELECT DISTINCT tenant FROM inorder.alerts WHERE {_OLD_ALERT} AND {reachable()}"
)
_PRUNE_ALERTS = f"""
DELETE FROM inorder.alerts WHERE tenant = $1 AND (system_id, id) IN (
    SELECT system_id, id FROM inorder.alerts WHERE tenant = $1 AND {_OLD_ALERT}
    LIMIT {_STEP} FOR UPDATE SKIP LOCKED
) RETURNING 1
"""


async def first_needed(db: Session, tenant: str) -> Hold | None:
    """The lowest position that some system has pending, has parked or is about to replay."""
    row = await db.first(_FIRST_NEEDED, tenant)
    return Hold(**row) if row else None


async def with_hold(db: Session, tenant: Tenant) -> Tenant:
    if tenant.retention_days:
        pruned, expired = await expired_through(db, tenant.id)
        hold = await first_needed(db, tenant.id) if expired > pruned else None
        if hold and hold.position <= expired:
            tenant.retention_held_by = hold
    return tenant


async def prune_records(db: Database, attempt_days: float) -> None:
    before = int((time.time() - attempt_days * 86400) * 1e6)
    for (tenant,) in await across_tenants(db, _WITH_VERSIONS):
        own = db.of(tenant)
        for (system,) in await own.all(_WITH_OLD_ATTEMPTS, tenant, before):
            last = 0
            while last := await own.value(_PRUNE_ATTEMPTS, tenant, system, last, before):
                pass
        await own.run(_PRUNE_VERSIONS, tenant)
    for (tenant,) in await across_tenants(db, _WITH_OLD_ALERTS):
        while await db.of(tenant).all(_PRUNE_ALERTS, tenant):
            pass

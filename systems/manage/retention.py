"""What systems keep from being pruned, and the pruning of their own records."""

import time

from base.postgres.database import Database, Session
from streams.retention import expired_through
from streams.tenants import Hold, Tenant
from systems.model.pending import FIRST_PENDING

KEEP_DAYS = 30
_STEP = 5000

_FIRST_NEEDED = f"""
SELECT * FROM (
    SELECT id AS system_id, name, least(
        {FIRST_PENDING},
        (SELECT min(position) FROM inorder.parked WHERE tenant = s.tenant AND system_id = s.id),
        (SELECT min(position) FROM inorder.replays WHERE tenant = s.tenant AND system_id = s.id)
    ) AS position
    FROM inorder.systems s WHERE tenant = $1 OFFSET 0
) needs WHERE position IS NOT NULL ORDER BY position, system_id LIMIT 1
"""
# Hops along the primary key to each system's oldest attempt, deleted systems included.
_WITH_OLD_ATTEMPTS = """
WITH RECURSIVE oldest AS (
    (SELECT tenant, system_id, id FROM inorder.attempts ORDER BY 1, 2, 3 LIMIT 1)
    UNION ALL
    SELECT a.* FROM oldest, LATERAL (
        SELECT tenant, system_id, id FROM inorder.attempts
        WHERE (tenant, system_id) > (oldest.tenant, oldest.system_id) ORDER BY 1, 2, 3 LIMIT 1) a
) SELECT tenant, system_id FROM oldest WHERE id < $1
"""
_PRUNE_ATTEMPTS = f"""
DELETE FROM inorder.attempts WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM inorder.attempts WHERE tenant = $1 AND system_id = $2 AND id < $3
    LIMIT {_STEP} FOR UPDATE SKIP LOCKED
)) RETURNING 1
"""
_PRUNE_ALERTS = f"""
DELETE FROM inorder.alerts WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM inorder.alerts WHERE sent_at < now() - interval '{KEEP_DAYS} days'
    LIMIT {_STEP} FOR UPDATE SKIP LOCKED
)) RETURNING 1
"""


async def first_needed(db: Session, tenant: str) -> Hold | None:
    """The lowest position that some system owes, has parked or is about to replay."""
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
    for tenant, system_id in await db.all(_WITH_OLD_ATTEMPTS, before):
        while await db.all(_PRUNE_ATTEMPTS, tenant, system_id, before):
            pass
    while await db.all(_PRUNE_ALERTS):
        pass

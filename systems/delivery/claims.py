"""The statements with which a worker takes systems, watches them and gives them back.

Each reads across tenants and then writes to one tenant at a time, which a sharded database can
route, and which keeps one tenant's locks from holding up another's systems.
"""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from base.errors import PartlyUnavailable
from base.postgres.database import Row, Session
from base.postgres.shards import across_tenants, reachable

CLAIM_AT_ONCE = 500

_HOLDERS = f"""
SELECT DISTINCT worker_id FROM inorder.systems WHERE worker_id IS NOT NULL AND {reachable()}
"""
_FREE = f"""
SELECT tenant, id FROM inorder.systems
WHERE (worker_id IS NULL OR worker_id = ANY ($1::text[])) AND slot % $2::int = $3::int
  AND {reachable()}
LIMIT {CLAIM_AT_ONCE}
"""
_CLAIM = """
WITH claimed AS (
    UPDATE inorder.systems SET worker_id = $3, revision = revision + 1
    WHERE tenant = $1 AND id = ANY (ARRAY(
        SELECT id FROM inorder.systems
        WHERE tenant = $1 AND id = ANY ($2::text[])
          AND (worker_id IS NULL OR worker_id = ANY ($4::text[]))
        FOR NO KEY UPDATE SKIP LOCKED))
    RETURNING id
), fenced AS (
    UPDATE inorder.cursors SET fence = fence + 1
    WHERE tenant = $1 AND webhook_id = ANY (ARRAY(
        SELECT w.id FROM claimed s, LATERAL (
            SELECT id FROM inorder.webhooks WHERE tenant = $1 AND system_id = s.id OFFSET 0) w))
)
SELECT count(*) FROM claimed
"""
_CHANGED = f"""
SELECT tenant, id, slot FROM inorder.systems
WHERE worker_id = $1 AND revision <> loaded_revision AND {reachable()}
"""
_RELEASE = """
UPDATE inorder.systems SET worker_id = NULL, sent_through = least(sent_through, $4)
WHERE tenant = $1 AND id = $2 AND worker_id IS NOT DISTINCT FROM $3
"""
_TOUCH = "UPDATE inorder.systems SET revision = revision + 1 WHERE tenant = $1 AND worker_id = $2"
_REAP = """
DELETE FROM inorder.workers WHERE id IN (
    SELECT id FROM inorder.workers WHERE expires_at <= now() AND id <> $1 FOR UPDATE SKIP LOCKED)
"""


async def reap(db: Session, worker_id: str) -> None:
    await db.run(_REAP, worker_id)


async def gone_holders(db: Session) -> list[str]:
    """The workers that systems name and that have no row. A worker's id is never used again, and
    its row is written before its first claim, so this order of the two reads is safe."""
    holders = {row[0] for row in await across_tenants(db, _HOLDERS)}
    return list(holders - {row[0] for row in await db.all("SELECT id FROM inorder.workers")})


async def claim(db: Session, worker_id: str, gone: list[str], members: list[str]) -> int:
    """Takes some of the free systems of this worker's share, and returns how many."""
    free = await across_tenants(db, _FREE, gone, len(members), members.index(worker_id))
    claimed = 0
    for tenant, rows in _by_tenant(free).items():
        ids = [row[1] for row in rows]
        claimed += await db.of(tenant).value(_CLAIM, tenant, ids, worker_id, gone)
    return claimed


async def changed_systems(db: Session, worker_id: str) -> list[Row]:
    return await across_tenants(db, _CHANGED, worker_id)


async def release(db: Session, systems: Iterable[tuple[str, str, str, int]]) -> set[str]:
    """Each is a tenant, a system, its worker, and the highest position that it may have sent.

    Returns the tenants that could be reached.
    """
    released = set()
    for tenant, rows in _by_tenant(systems).items():
        with suppress(PartlyUnavailable):
            await db.of(tenant).each(_RELEASE, rows)
            released.add(tenant)
    return released


async def mark_changed(db: Session, tenant: str, worker_id: str) -> None:
    await db.of(tenant).run(_TOUCH, tenant, worker_id)


def _by_tenant(rows: Iterable[Any]) -> dict[str, list[Any]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row[0]].append(row)
    return grouped

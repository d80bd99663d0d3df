"""A tenant's systems, with those that need attention first."""

import time
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from base.decoding import Input
from base.errors import NotFound
from base.postgres.database import Row, Session
from systems.model.context import Context
from systems.model.pending import count_waiting
from systems.model.status import System, get_system

PAGE_SIZE = 25
# Counting a long backlog takes a while. Past this, the rest of a page shows upper bounds.
_COUNTING_SECONDS = 0.5

_FOUND = f"""
WITH found AS MATERIALIZED (
    SELECT id, name, CASE WHEN state = 'running' AND id IN (
        SELECT (SELECT system_id FROM inorder.webhooks WHERE tenant = $1 AND id = c.webhook_id)
        FROM inorder.cursors c WHERE tenant = $1 AND failure IS NOT NULL
    ) THEN 'retrying' ELSE state END AS state
    FROM inorder.systems
    WHERE tenant = $1 AND id = coalesce($2, id)
      AND ($3 = '' OR id = $3 OR strpos(lower(name || ' ' || owner_email), lower($3)) > 0)
)
SELECT (SELECT jsonb_object_agg(state, n) FROM (SELECT state, count(*) n FROM found GROUP BY 1) c),
    ARRAY(
        SELECT id FROM found WHERE state = coalesce($4, state)
        ORDER BY array_position('{{halted,retrying,running,stopped}}'::text[], state),
            lower(name) COLLATE "C", id
        OFFSET $5 LIMIT {PAGE_SIZE})
"""
_HALTED = """
SELECT tenant, id, name, halted_at, count(*) OVER () AS total FROM inorder.systems
WHERE halted_at >= $1 AND tenant = coalesce($2, tenant) ORDER BY halted_at, id LIMIT 10
"""


class Search(Input, kw_only=True):
    q: Annotated[str, Meta(max_length=300)] = ""
    state: Literal["halted", "retrying", "running", "stopped"] | None = None
    page: Annotated[int, Meta(ge=1, le=1_000_000)] = 1


class Found(NamedTuple):
    ids: list[str]
    # By state, of all that the text matches.
    counts: dict[str, int]
    total: int
    page: int

    @property
    def pages(self) -> int:
        return max(1, -(-self.total // PAGE_SIZE))


class Waiting(NamedTuple):
    events: int
    bound: Literal["", "at least", "up to"] = ""


async def find_systems(context: Context, search: Search, only: str | None) -> Found:
    [(counts, ids)] = await context.db.all(
        _FOUND,
        *(context.tenant, only, search.q, search.state),
        (search.page - 1) * PAGE_SIZE,
    )
    counts = counts or {}
    total = counts.get(search.state, 0) if search.state else sum(counts.values())
    return Found(ids, counts, total, search.page)


async def statuses(context: Context, ids: list[str]) -> list[tuple[System, Waiting]]:
    systems = []
    for id in ids:
        with suppress(NotFound):  # Deleted meanwhile.
            systems.append(await get_system(context, id))
    deadline, result = time.monotonic() + _COUNTING_SECONDS, []
    for system in systems:
        if system.lag > 1000 and time.monotonic() > deadline:
            result.append((system, Waiting(system.lag, "up to")))
        else:
            result.append((system, await waiting(context, system.id) if system.lag else Waiting(0)))
    return result


async def waiting(context: Context, system_id: str) -> Waiting:
    events, exact = await count_waiting(context.db, context.tenant, system_id)
    return Waiting(events, "" if exact else "at least")


async def halted_since(db: Session, since: datetime, tenant: str | None) -> list[Row]:
    """The earliest of the systems that a restart would start, each with the number of them all."""
    return await db.all(_HALTED, since, tenant)

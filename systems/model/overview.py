"""A tenant's systems, with those that need attention first."""

import time
from contextlib import suppress
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from api.calls import INSPECT_OWN, Call, guarded
from api.console.queries import PAGE_SIZE
from api.operations.systems import get_system
from streams.decoding import Input
from streams.errors import NotFound
from systems.owed import count_waiting
from systems.status import System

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


@guarded(INSPECT_OWN)
async def find_systems(call: Call, search: Search) -> Found:
    [(counts, ids)] = await call.db.all(
        _FOUND,
        *(call.tenant, call.caller.system_id, search.q, search.state),
        (search.page - 1) * PAGE_SIZE,
    )
    counts = counts or {}
    total = counts.get(search.state, 0) if search.state else sum(counts.values())
    return Found(ids, counts, total, search.page)


@guarded(INSPECT_OWN)
async def statuses(call: Call, ids: list[str]) -> list[tuple[System, Waiting]]:
    systems = []
    for id in ids:
        with suppress(NotFound):  # Deleted meanwhile.
            systems.append(await get_system(call, id))
    deadline, result = time.monotonic() + _COUNTING_SECONDS, []
    for system in systems:
        if system.lag > 1000 and time.monotonic() > deadline:
            result.append((system, Waiting(system.lag, "up to")))
        else:
            result.append((system, await waiting(call, system.id) if system.lag else Waiting(0)))
    return result


@guarded(INSPECT_OWN)
async def waiting(call: Call, system_id: str) -> Waiting:
    events, exact = await count_waiting(call.db, call.tenant, system_id)
    return Waiting(events, "" if exact else "at least")

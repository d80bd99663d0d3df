"""Systems as their owners see them. Nothing here holds a secret."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta
from msgspec.structs import asdict, replace

from base.decoding import Output
from base.paging import Page, Paging, page
from base.postgres.database import Row
from streams.gaps import events_between
from streams.tables import HEAD
from systems.model.alert_queue import LATEST_ALERT, Alert, alert_status
from systems.model.context import Context
from systems.model.pending import FIRST_PENDING
from systems.model.policy import Policy
from systems.model.scope import Scope
from systems.model.stored import (
    STORED,
    Failure,
    State,
    StoredSystem,
    no_system,
    stored_system,
)
from systems.model.webhook_status import Webhook, webhook_status

# A system is told of lanes and batching when its backlog would take this long at its present pace.
_SLOW_SECONDS = 30
# Seconds for each position that the latest requests have passed.
_PACE = """(
    SELECT sum(duration_us) / 1e6::float8 / (max(last_position) - min(position) + 1) FROM (
        SELECT * FROM inorder.attempts WHERE tenant = $1 AND system = s.slot
        ORDER BY id DESC LIMIT 20) a
    WHERE kind = 'd' AND error IS NULL
)"""
_STATUS = f"""
SELECT s.id, {STORED} AS stored, p.cursor, p.head, {events_between("p.cursor", "p.head")} AS lag,
    {LATEST_ALERT} AS alert, CASE WHEN p.cursor < p.head THEN {_PACE} END AS pace
"""
_POSITIONS = f"""LATERAL (
    SELECT coalesce({FIRST_PENDING} - 1, head) AS cursor, head
    FROM (SELECT {HEAD} AS head OFFSET 0) log OFFSET 0) p"""
_ONE = f"{_STATUS} FROM inorder.systems s, {_POSITIONS} WHERE s.tenant = $1 AND s.id = $2"
_MANY = f"""{_STATUS} FROM (
    SELECT * FROM inorder.systems
    WHERE tenant = $1 AND id > $2 AND id = coalesce($3, id) AND state = coalesce($4, state)
      AND name = coalesce($5, name)
      AND ($6::text IS NULL OR id = $6 OR strpos(lower(name || ' ' || owner_email), lower($6)) > 0)
    ORDER BY id LIMIT $7
) s, {_POSITIONS} ORDER BY s.id
"""


class LastDelivery(Output, kw_only=True):
    """The event that was accepted most recently."""

    event_id: str
    position: int
    at: datetime


class System(Policy, kw_only=True, forbid_unknown_fields=False):
    """One consuming application: its webhooks, its owner and how far it has come."""

    id: str
    name: str
    owner_email: str
    scope: Scope | None
    state: State
    cursor: Annotated[int, Meta(description="Up to this position nothing is left to send.")]
    lag: Annotated[int, Meta(description="All events of the log after the cursor.")]
    head: Annotated[int, Meta(description="The last position of the log.")]
    suggestion: Annotated[str | None, Meta(description="How to keep up with a slow receiver.")]
    last_delivery: LastDelivery | None
    failure: Failure | None
    alert: Alert | None
    webhooks: list[Webhook]
    halted_at: datetime | None
    created_at: datetime


class SystemFilter(Paging, kw_only=True):
    state: State | None = None
    name: Annotated[str, Meta(description="The exact name.")] | None = None
    search: Annotated[str, Meta(description="An id, or part of a name or address.")] | None = None


async def get_system(context: Context, id: str) -> System:
    if row := await context.db.first(_ONE, context.tenant, id):
        return _system(row)
    raise no_system(id)


async def list_systems(context: Context, query: SystemFilter, only: str | None) -> Page[System]:
    rows = await context.db.all(
        _MANY,
        *(context.tenant, query.after, only),
        *(query.state, query.name, query.search, query.limit + 1),
    )
    return page(rows, query, _system, lambda row: row["id"])


def _system(row: Row) -> System:
    system = stored_system(row["stored"])
    return System(
        id=system.id,
        name=system.name,
        owner_email=system.owner_email,
        scope=system.scope,
        state=system.state,
        cursor=row["cursor"],
        lag=row["lag"],
        head=row["head"],
        suggestion=_suggestion(system, row["lag"] * (row["pace"] or 0)),
        last_delivery=_last_delivery(system),
        failure=shown_failure(system, system.failure),
        alert=alert_status(row["alert"]) if row["alert"] else None,
        webhooks=[webhook_status(webhook) for webhook in system.webhooks],
        halted_at=system.halted_at,
        created_at=system.created_at,
        **asdict(system.policy),
    )


def _last_delivery(system: StoredSystem) -> LastDelivery | None:
    deliveries = [
        LastDelivery(event_id=each.accepted_event_id, position=each.accepted, at=each.accepted_at)
        for each in system.cursors
        if each.accepted_event_id and each.accepted_at
    ]
    return max(deliveries, key=lambda delivery: delivery.at, default=None)


def _suggestion(system: StoredSystem, seconds_behind: float) -> str | None:
    policy = system.policy
    if system.state != "running" or system.failure or policy.max_requests_per_second:
        return None
    if seconds_behind < _SLOW_SECONDS or policy.lanes > 1:
        return None
    batching = "" if policy.batch else ", or `batch` to send many events in one request"
    return (
        "This system is behind because it waits for each response before it sends more. Set "
        f"`lanes` to deliver different keys in parallel{batching}."
    )


def shown_failure(system: StoredSystem, failure: Failure | None) -> Failure | None:
    if failure is None or system.state == "stopped":
        return None
    if system.state == "halted":
        return replace(failure, next_attempt_at=system.restart_at)
    return failure

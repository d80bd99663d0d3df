"""What has happened to a system: its attempts and its history."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

from msgspec import Meta
from sqlalchemy import ColumnElement, false, select, tuple_

from base.decoding import Output
from base.errors import NotFound
from base.paging import Page, Paging, number, page
from base.postgres.database import MAX_BIGINT, Row
from streams.reading.lookups import find_event
from streams.topics import accepted
from systems.model.context import Context
from systems.model.stored import StoredSystem, load_system
from systems.model.tables import attempts, history

Kind = Literal["delivery", "replay", "test"]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Attempt(Output, kw_only=True):
    """One request to a receiver. `eventId` and `position` are those of its first event."""

    webhook_id: str
    kind: Kind
    event_id: str
    position: int
    last_position: int
    events: int
    attempt: int
    outcome: Literal["accepted", "failed"]
    status: int | None
    duration_ms: float
    error: str | None
    response: Annotated[str | None, Meta(description="The start of the receiver's answer.")]
    at: datetime


class AttemptFilter(Paging, kw_only=True):
    webhook_id: str | None = None
    event_id: str | None = None
    outcome: Literal["accepted", "failed"] | None = None


class HistoryEntry(Output, kw_only=True):
    """Who or what changed a system."""

    action: str
    actor: str
    detail: dict[str, Any]
    at: datetime


async def list_attempts(context: Context, id: str, query: AttemptFilter) -> Page[Attempt]:
    system = await load_system(context.db, context.tenant, id)
    began, _, webhook_id = query.after.partition(".")
    found = (
        select(attempts)
        .where(attempts.c.tenant == context.tenant, attempts.c.system_id == id)
        .where(
            tuple_(attempts.c.id, attempts.c.webhook_id) < (number(began, MAX_BIGINT), webhook_id)
        )
        .order_by(attempts.c.id.desc(), attempts.c.webhook_id.desc())
        .limit(query.limit + 1)
    )
    if query.webhook_id is not None:
        found = found.where(attempts.c.webhook_id == query.webhook_id)
    if query.event_id is not None:
        found = found.where(await _carried(context, system, query.event_id))
    if query.outcome:
        wanted = attempts.c.accepted
        found = found.where(wanted if query.outcome == "accepted" else ~wanted)
    rows = await context.db.all(found)
    return page(rows, query, _attempt, lambda row: f"{row['id']}.{row['webhook_id']}")


async def _carried(context: Context, system: StoredSystem, event_id: str) -> ColumnElement[bool]:
    """A batch is recorded by its range, which holds the event if the webhook matches it."""
    try:
        event = await find_event(context.db, context.tenant, event_id)
    except NotFound:
        return attempts.c.event_id == event_id
    matching = [each.id for each in system.webhooks if accepted(each.selectors(), event)]
    in_batch = (
        (attempts.c.position < event.position)
        & (attempts.c.last_position >= event.position)
        & (attempts.c.webhook_id.in_(matching) if matching else false())
    )
    return (attempts.c.event_id == event_id) | in_batch


def _attempt(row: Row) -> Attempt:
    same = {name: row[name] for name in Attempt.__struct_fields__ if name not in ("outcome", "at")}
    return Attempt(
        **same,
        outcome="accepted" if row["accepted"] else "failed",
        at=_EPOCH + timedelta(microseconds=row["id"]),
    )


async def list_history(context: Context, id: str, paging: Paging) -> Page[HistoryEntry]:
    await load_system(context.db, context.tenant, id)
    rows = await context.db.all(
        select(history)
        .where(history.c.tenant == context.tenant, history.c.system_id == id)
        .where(history.c.id < number(paging.after, MAX_BIGINT))
        .order_by(history.c.id.desc())
        .limit(paging.limit + 1)
    )
    return page(
        rows,
        paging,
        lambda row: HistoryEntry(**{name: row[name] for name in HistoryEntry.__struct_fields__}),
        lambda row: row["id"],
    )

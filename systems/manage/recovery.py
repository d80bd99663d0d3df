"""Getting unstuck: skip, seek, replay and the parked list."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta
from sqlalchemy import delete
from sqlalchemy.dialects.postgresql import insert

from base.decoding import Input, Output
from base.errors import Conflict, NotFound, shown
from base.paging import Page, Paging, Position, number, page
from base.postgres.database import Row
from streams.events import Event
from streams.reading.lookups import find_event, hold_retention, no_event, resolve_point
from streams.topics import accepted
from systems.control import park
from systems.model.context import Context, Edit, editing
from systems.model.scope import IN_SCOPE, scope_arguments
from systems.model.status import System, get_system
from systems.model.stored import Cursor, State, StoredWebhook, earliest_failure, load_system
from systems.model.subscriptions import start_lanes
from systems.model.tables import parked, replays

EventId = Annotated[str, Meta(max_length=128)]
OneWebhook = Annotated[str, Meta(description="Only this webhook.")] | None


class Skip(Input, kw_only=True):
    """The event that blocks the system; in a failed batch, any one of its events."""

    event_id: EventId


class Seek(Input, kw_only=True):
    """Sending resumes after this point."""

    to: Annotated[Position | str, Meta(description="`beginning`, `end`, a position or a time.")]
    webhook_id: OneWebhook = None


class Replay(Input, kw_only=True):
    """An event to send again, to the webhooks that it matches."""

    event_id: EventId
    webhook_id: OneWebhook = None


class ParkedReplay(Input, kw_only=True):
    """Which parked events to send again. By default, all."""

    webhook_id: OneWebhook = None


class Queued(Output, kw_only=True):
    """Replays are sent while the system runs. The attempts list shows how they went."""

    queued: int
    state: State


class ParkedEvent(Output, kw_only=True):
    """An event that was set aside for one webhook, so that later ones could be sent."""

    event_id: str
    position: int
    webhook_id: str
    reason: Literal["failed", "skipped"]
    actor: str
    status: int | None
    error: str | None
    at: datetime


async def skip(context: Context, id: str, which: Skip) -> System:
    async with editing(context, id) as edit:
        try:
            event = await find_event(edit.tx, context.tenant, which.event_id)
        except NotFound:
            raise _not_blocking(edit, which.event_id) from None
        lane = edit.system.lane_of(event)
        blocked = [
            w.cursors[lane] for w in edit.system.webhooks if _blocks(event, w, w.cursors[lane])
        ]
        if not blocked:
            raise _not_blocking(edit, event.id)
        for cursor in blocked:
            await park(edit, cursor, [event], "skipped")
            ahead = [position for position in cursor.skipped if position > cursor.position]
            await edit.set_cursor(cursor, failure=None, skipped=[*ahead, event.position])
        await edit.save()
        await edit.record("skipped", eventId=event.id, position=event.position)
        return await get_system(edit.context, id)


def _blocks(event: Event, webhook: StoredWebhook, cursor: Cursor) -> bool:
    """By the failed request, not by `failure`, so that several in one batch can be skipped."""
    return (
        cursor.position < event.position <= cursor.failed_through
        and event.position not in cursor.skipped
        and accepted(webhook.selectors(), event)
    )


def _not_blocking(edit: Edit, event_id: str) -> Conflict:
    failure = earliest_failure(cursor for cursor in edit.system.cursors if cursor.blocked)
    instead = f"{shown(failure.event_id, 128)} does." if failure else "No event does."
    return Conflict(
        f"`eventId` {shown(event_id, 128)} does not block this system. {instead}",
        code="not_blocking",
        field="eventId",
    )


async def seek(context: Context, id: str, where: Seek) -> System:
    async with editing(context, id) as edit:
        chosen = edit.system.chosen(where.webhook_id)
        if edit.system.state == "running":
            raise Conflict("The system is running. Stop it, then seek.", code="system_running")
        position = await resolve_point(edit.tx, context.tenant, where.to, "to")
        for webhook in chosen:
            await start_lanes(edit, webhook.id, edit.system.lanes, position)
        ids = [webhook.id for webhook in chosen]
        pending_again = (parked.c.position > position, parked.c.webhook_id.in_(ids))
        await edit.tx.run(delete(parked).where(edit.own(parked), *pending_again))
        # After a seek of the whole system, a change of lanes has no earlier request to wait for.
        whole = len(chosen) == len(edit.system.webhooks)
        await edit.save(
            sent_through=position if whole else edit.system.sent_through,
            sent_epoch=edit.system.epoch,
        )
        await edit.record("sought", to=where.to, position=position, webhookId=where.webhook_id)
        return await get_system(edit.context, id)


async def replay(context: Context, id: str, which: Replay, *, hide_others: bool) -> Queued:
    """With `hide_others`, an event that the system does not match is as good as absent."""
    async with editing(context, id) as edit:
        chosen = edit.system.chosen(which.webhook_id)
        await hold_retention(edit.tx, context.tenant)
        event = await find_event(edit.tx, context.tenant, which.event_id)
        matching = [each for each in chosen if accepted(each.selectors(), event)]
        if not matching and hide_others:
            raise no_event(event.id)
        if event.erased:
            raise Conflict(
                f"`eventId` {shown(event.id, 128)} was erased, so it cannot be sent again.",
                code="erased",
                field="eventId",
            )
        if not matching:
            raise Conflict(
                f"`eventId` {shown(event.id, 128)} does not match the topic that was in force "
                "for it. Only a webhook's own events can be replayed to it.",
                code="not_matching",
                field="eventId",
            )
        rows = [{**edit.key, "webhook_id": w.id, "position": event.position} for w in matching]
        await edit.tx.run(insert(replays).values(rows).on_conflict_do_nothing())
        await edit.save()
        await edit.record("replayed", eventId=event.id, webhookId=which.webhook_id)
        return Queued(queued=len(matching), state=edit.system.state)


_CHOSEN = "FROM inorder.parked WHERE tenant = $1 AND system_id = $2 AND webhook_id = ANY ($3)"
_QUEUE_PARKED = f"""
INSERT INTO inorder.replays (tenant, system_id, webhook_id, position)
SELECT tenant, system_id, webhook_id, position {_CHOSEN} ORDER BY position, webhook_id
ON CONFLICT DO NOTHING
"""


async def replay_parked(context: Context, id: str, which: ParkedReplay) -> Queued:
    async with editing(context, id) as edit:
        ids = [webhook.id for webhook in edit.system.chosen(which.webhook_id)]
        count = await edit.tx.value(f"SELECT count(*) {_CHOSEN}", context.tenant, id, ids)
        if count:
            await edit.tx.run(_QUEUE_PARKED, context.tenant, id, ids)
            await edit.save()
            await edit.record("replayed", parked=count, webhookId=which.webhook_id)
        return Queued(queued=count, state=edit.system.state)


async def discard_parked(context: Context, id: str, event_id: str) -> None:
    async with editing(context, id) as edit:
        gone = delete(parked).where(edit.own(parked), parked.c.event_id == event_id)
        if not await edit.tx.all(gone.returning(parked.c.position)):
            raise NotFound(f"This system has no parked event {shown(event_id, 128)}.")
        await edit.record("discarded", eventId=event_id)


_PARKED = f"""
SELECT {", ".join(ParkedEvent.__struct_fields__)} FROM inorder.parked p
WHERE tenant = $1 AND system_id = $2 AND (position, webhook_id) > ($5, $6)
  AND ($3::text[] IS NULL OR (
    SELECT {IN_SCOPE} FROM inorder.events e WHERE e.tenant = $1 AND e.position = p.position))
ORDER BY position, webhook_id LIMIT $7
"""


async def list_parked(
    context: Context, id: str, paging: Paging, *, by_owner: bool
) -> Page[ParkedEvent]:
    system = await load_system(context.db, context.tenant, id)
    position, _, webhook_id = paging.after.partition(".")
    rows = await context.db.all(
        _PARKED,
        *(context.tenant, id, *scope_arguments(system.scope if by_owner else None)),
        *(number(position, 0), webhook_id, paging.limit + 1),
    )
    return page(rows, paging, lambda row: ParkedEvent(**row), _parked_token)


def _parked_token(row: Row) -> str:
    return f"{row['position']}.{row['webhook_id']}"

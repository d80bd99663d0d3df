"""Publishing and reading events."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

from msgspec import Meta

from api.bodies import Payload
from api.calls import MANAGE, PUBLISH, READ, READ_OWN, Call, operation
from api.operations import catalogue
from base.decoding import Input, Output
from base.paging import Limit, Page, Paging, Position
from streams.events import Event, Receipt
from streams.publishing import outbox
from streams.publishing.outbox import RejectedEvent
from streams.publishing.parsing import parse_events
from streams.reading import lookups
from streams.reading.lookups import Events, Stream
from streams.topics import Selector, accepted, parse_topic


class Receipts(Output, kw_only=True):
    """One for each event, in the request's order."""

    data: list[Receipt]


class StreamQuery(Input, kw_only=True):
    after: Annotated[Position, Meta(description="By default, before the oldest kept.")] | None = (
        None
    )
    limit: Limit = 100


class LogQuery(StreamQuery, kw_only=True):
    topic: Annotated[str, Meta(description="Only the events that match it.")] = "*"
    wait: Annotated[float, Meta(ge=0, le=60, description="Seconds to wait for an event.")] = 0


@operation("POST /api/events", PUBLISH, status=201)
async def publish(call: Call, body: Payload) -> Receipts:
    """Publish events.

    One event, an array or NDJSON: all or nothing, in order. 200 if all were duplicates.
    """
    return await _publish(call, body, None)


@operation("POST /api/streams/{stream}/events", PUBLISH, status=201)
async def publish_to_stream(call: Call, stream: str, body: Payload) -> Receipts:
    """Publish events to one stream."""
    return await _publish(call, body, stream)


@operation("GET /api/events", READ_OWN, reaches_back=True)
async def read_log(call: Call, query: LogQuery) -> Events:
    """Read the log after a position.

    With `wait` it is a long poll. `next` moves past the events that did not match.
    """
    events = await call.services.puller.pull(
        call.db,
        call.tenant,
        Selector(parse_topic(query.topic)),
        after=query.after,
        limit=query.limit,
        wait=query.wait,
        narrow=partial(_visible, call),
    )
    await call.services.keyring.confirm(call.caller)
    return events


@operation("GET /api/events/{event_id:.+}", READ_OWN)
async def get_event(call: Call, event_id: str) -> Event:
    """Get an event."""
    event = await lookups.find_event(call.db, call.tenant, event_id)
    if not await _visible(call, [event]):
        raise lookups.no_event(event_id)
    return event


@operation("GET /api/streams", READ)
async def list_streams(call: Call, query: Paging) -> Page[Stream]:
    """List the streams."""
    return await lookups.list_streams(call.db, call.tenant, query)


@operation("GET /api/streams/{stream}/events", READ_OWN, reaches_back=True)
async def read_stream(call: Call, stream: str, query: StreamQuery) -> Events:
    """Read one stream after a sequence."""
    if (selectors := await call.selectors()) is not None:
        named = {part.stream for each in selectors for part in each.parts}
        if named.isdisjoint(("*", stream.lower())):
            raise lookups.no_stream(stream.lower())
    events = await lookups.read_stream(call.db, call.tenant, stream, query.after, query.limit)
    events.data = await _visible(call, events.data)
    return events


@operation("GET /api/rejected-events", READ)
async def list_rejected_events(call: Call, query: Paging) -> Page[RejectedEvent]:
    """List the events from `inorder.publish()` that the log could not take."""
    return await outbox.list_rejected(call.db, call.tenant, query)


@operation("DELETE /api/rejected-events/{number}", MANAGE, status=204)
async def discard_rejected_event(call: Call, number: str) -> None:
    """Discard a rejected event."""
    await outbox.discard_rejected(call.db, call.tenant, number)


async def _publish(call: Call, body: Payload, stream: str | None) -> Receipts:
    services = call.services
    drafts = parse_events(body.data, services.limits, lines=body.lines, stream=stream)
    return Receipts(data=await services.publisher.publish(call.db, call.tenant, drafts))


async def _visible(call: Call, events: Sequence[Event]) -> list[Event]:
    """The topics are read after the events, so that they include any that applies to them."""
    if (selectors := await call.selectors()) is None:
        return list(events)
    return [event for event in events if accepted(selectors, event)]


# Until the console imports them from their own module.
list_event_types, describe_event_type = catalogue.list_event_types, catalogue.describe_event_type

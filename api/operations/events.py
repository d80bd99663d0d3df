"""Publishing and reading events."""

from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import Meta

from api.bodies import Payload
from api.calls import MANAGE, PUBLISH, READ, READ_OWN, Call, operation
from base.decoding import Input, Output
from base.errors import invalid
from base.paging import Limit, Page, Paging, Position
from base.times import parse_time
from streams.events import Event, Receipt
from streams.publishing import outbox
from streams.publishing.outbox import RejectedEvent
from streams.publishing.parsing import parse_in_steps
from streams.reading import lookups
from streams.reading.lookups import Events, Stream
from streams.reading.pull import Pull
from streams.reading.search import Search, newest_first, span_of
from streams.topics import accepted, parse_topic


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
    key: Annotated[str, Meta(description="Only the events with exactly this key.")] | None = None
    since: Annotated[str, Meta(description="Only those logged at or after this time.")] = ""
    until: Annotated[str, Meta(description="Only those logged before this time.")] = ""
    before: Annotated[Position, Meta(description="Only those below this position.")] | None = None
    order: Literal["oldest", "newest"] = "oldest"
    search: Annotated[
        str, Meta(max_length=1024, description="A key, id, position, type, topic or time.")
    ] = ""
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
    """Read or search the log.

    Oldest first, pass `next` as `after`; it moves past the events that did not match. With `wait`
    the request is a long poll. Newest first, pass `next` as `before` until it is 0.
    """
    parts = parse_topic(query.topic)
    since = parse_time(query.since, "since") if query.since else None
    until = parse_time(query.until, "until") if query.until else None
    if since and until and until < since:
        raise invalid("until", "is earlier than `since`. Swap the two.")
    if query.order == "newest":
        if query.wait:
            raise invalid("wait", "works only with `order=oldest`. Remove one of the two.")
        span = await span_of(call.db, call.tenant, since, until)
        after = max(span.after, query.after or 0)
        through = span.through if query.before is None else min(span.through, query.before - 1)
        search = Search(parts, None, query.key, after, through, await call.selectors())
        found, older = await newest_first(call.db, call.tenant, search, query.search, query.limit)
        return Events(data=found, next=older or 0)
    if query.search:
        raise invalid("search", "works only with `order=newest`. Add that.")
    pull = Pull(
        parts=parts,
        key=query.key,
        since=since,
        until=until,
        after=query.after,
        before=query.before,
        limit=query.limit,
        wait=query.wait,
    )
    puller = call.services.puller
    events = await puller.pull(call.db, call.tenant, pull, call.selectors, call.hung_up)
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
    """List the events from `inorder.publish()` that the log refused."""
    return await outbox.list_rejected(call.db, call.tenant, query)


@operation("DELETE /api/rejected-events/{number}", MANAGE, status=204)
async def discard_rejected_event(call: Call, number: str) -> None:
    """Discard a rejected event."""
    await outbox.discard_rejected(call.db, call.tenant, number)


async def _publish(call: Call, body: Payload, stream: str | None) -> Receipts:
    services = call.services
    tenant = await services.keyring.details(call.tenant)
    allowance = services.rates.allowance(tenant.id, tenant.limits.events_per_second)
    if allowance:
        allowance.require(1)  # Before parsing, so that a refusal is cheap.
    drafts = await parse_in_steps(body.data, services.limits, lines=body.lines, stream=stream)
    if allowance:
        allowance.take(len(drafts))
    unused = len(drafts)
    try:
        receipts = await services.publisher.publish(call.db, call.tenant, drafts)
        unused = sum(receipt.duplicate for receipt in receipts)
    finally:
        if allowance:
            allowance.give_back(unused)
    return Receipts(data=receipts)


async def _visible(call: Call, events: Sequence[Event]) -> list[Event]:
    """Selectors are read after the events, so that they include any that applies to them."""
    if (selectors := await call.selectors()) is None:
        return list(events)
    return [event for event in events if accepted(selectors, event)]

"""Searching the log, and one event."""

from contextlib import suppress
from datetime import UTC
from typing import Annotated

from aiohttp import web
from msgspec import Meta

from api.calls import READ, READ_OWN
from api.console.reads import deliveries, find_events, find_systems
from api.console.rendering import redirect
from api.console.visit import Visit, page
from api.operations import events
from base.decoding import Input
from base.errors import NotFound
from base.paging import Paging, Position
from base.times import parse_time
from streams.reading.search import Newest
from systems.model.event_states import EventDelivery
from systems.model.overview import Search


class Browsing(Input, kw_only=True):
    q: Annotated[str, Meta(max_length=4096)] = ""
    topic: str = "*"
    since: str | None = None
    until: str | None = None
    before: Position | None = None


@page("GET /events")
async def browse(visit: Visit) -> web.Response:
    READ_OWN.check(visit.call.caller)
    if id := visit.form.optional("id"):
        return redirect(visit.link("/event", id=id))
    call, query, found = visit.call, visit.query(Browsing), Newest([], None)
    with visit.form.trying():
        since = parse_time(query.since, "since", UTC) if query.since else None
        until = parse_time(query.until, "until", UTC) if query.until else None
        found = await find_events(call, query.q, query.topic, since, until, query.before)
    streams = await events.list_streams(call, Paging(limit=12)) if visit.can(READ) else None
    return visit.show("events.html", found=found, streams=streams)


# The id is in the query, because it may be `..` or hold a `/`.
@page("GET /event")
async def one(visit: Visit) -> web.Response:
    event = await events.get_event(visit.call, visit.form["id"])
    found = await find_systems(visit.call, visit.query(Search))
    rows: list[EventDelivery] = []
    for system_id in found.ids:
        with suppress(NotFound):  # Deleted meanwhile.
            rows += await deliveries(visit.call, system_id, event)
    return visit.show("event.html", event=event, found=found, rows=rows)

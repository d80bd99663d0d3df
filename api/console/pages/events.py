"""Browsing the log, and one event."""

from contextlib import suppress

from aiohttp import web

from api.calls import READ, READ_OWN
from api.console.reads import fates, find_systems, newest_events
from api.console.rendering import redirect
from api.console.visit import Visit, page
from api.operations import events
from base.decoding import Input
from base.errors import NotFound
from base.paging import Paging, Position
from streams.reading.newest import Newest
from systems.model.event_states import Fate
from systems.model.overview import PAGE_SIZE, Search


class Browsing(Input, kw_only=True):
    topic: str = "*"
    id: str | None = None
    before: Position | None = None


@page("GET /events")
async def browse(visit: Visit) -> web.Response:
    READ_OWN.check(visit.call.caller)
    call, query, found = visit.call, visit.query(Browsing), Newest([], None)
    with visit.form.trying("id"):
        if query.id:
            event = await events.get_event(call, query.id)
            return redirect(visit.link("/event", id=event.id))
        found = await newest_events(call, query.topic, limit=PAGE_SIZE, before=query.before)
    streams = await events.list_streams(call, Paging(limit=20)) if visit.can(READ) else None
    return visit.show("events.html", found=found, streams=streams)


# The id is in the query, because it may be `..` or hold a `/`.
@page("GET /event")
async def one(visit: Visit) -> web.Response:
    event = await events.get_event(visit.call, visit.form["id"])
    found = await find_systems(visit.call, visit.query(Search))
    rows: list[Fate] = []
    for system_id in found.ids:
        with suppress(NotFound):  # Deleted meanwhile.
            rows += await fates(visit.call, system_id, event)
    return visit.show("event.html", event=event, found=found, rows=rows)

"""The events from SQL that the log could not accept."""

from aiohttp import web

from api.calls import MANAGE, READ
from api.console.visit import Visit, page
from api.operations import events


@page("GET /events/rejected")
async def rejected(visit: Visit) -> web.Response:
    found = await events.list_rejected_events(visit.call, visit.paging)
    return visit.show("rejected.html", found=found)


@page("GET POST /events/rejected/{number}/discard")
async def discard(visit: Visit, number: str) -> web.Response:
    MANAGE.check(visit.call.caller)
    back = "/events/rejected" if visit.can(READ) else "/"
    if visit.posted:
        await events.discard_rejected_event(visit.call, number)
        return visit.done(back, "The rejected event was discarded.")
    return visit.show("confirm/discard_rejected.html", number=number, back=back)

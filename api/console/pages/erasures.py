"""Erasing events, and the record of earlier erasures."""

from aiohttp import web

from api.console.visit import Visit, page
from api.console.wording import counted
from api.operations.erasures import erase_events, list_erasures
from base.decoding import convert
from base.errors import invalid
from streams.erasure import NewErasure


@page("GET POST /erasures")
async def erasures(visit: Visit) -> web.Response:
    found, form = await list_erasures(visit.call, visit.paging), visit.form
    if visit.posted:
        with form.trying():
            key, event_id = form["key"] or None, form.optional("eventId")
            if (key is None) == (event_id is None):
                raise invalid("key", "or an event's id is needed. Fill in one of the two.")
            body = {"key": key, "eventId": event_id, "force": bool(form["force"])}
            result = await erase_events(visit.call, convert(body, NewErasure))
            return visit.done("/erasures", f"{counted(result.erased, 'event')} erased.")
    return visit.show("erasures.html", found=found)

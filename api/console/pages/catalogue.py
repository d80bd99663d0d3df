"""The catalogue of event types."""

import msgspec
from aiohttp import web

from api.calls import MANAGE
from api.console.forms import Form
from api.console.reads import find_event_type
from api.console.visit import Visit, page
from api.console.wording import pretty
from api.operations.catalogue import describe_event_type, list_event_types
from base.decoding import decode
from streams.catalogue import EventTypeDetails


@page("GET /catalogue")
async def catalogue(visit: Visit) -> web.Response:
    found = await list_event_types(visit.call, visit.paging)
    return visit.show("catalogue.html", found=found)


@page("GET POST /catalogue/describe")
async def describe(visit: Visit) -> web.Response:
    MANAGE.check(visit.call.caller)
    form = visit.form
    stream, type = form["stream"].strip(), form["type"].strip()
    if not visit.posted:
        return visit.show("describe.html", form=await _stored(visit, stream, type))
    with form.trying():
        given = {name: form.json(name) for name in ("example", "schema")}
        body = msgspec.json.encode({"description": form.optional("description"), **given})
        await describe_event_type(visit.call, stream, type, decode(body, EventTypeDetails))
        return visit.done("/catalogue", "The event type was saved.")
    return visit.show("describe.html")


async def _stored(visit: Visit, stream: str, type: str) -> Form:
    values = {"stream": stream, "type": type}
    if known := await find_event_type(visit.call, stream, type):
        values["description"] = known["description"] or ""
        values |= {name: pretty(known[name]) for name in ("example", "schema") if known[name]}
    return Form(values)

"""The list of systems."""

from aiohttp import web

from api.console.charts import sparkline
from api.console.reads import activity, find_systems, statuses
from api.console.rendering import redirect
from api.console.visit import Visit, page
from systems.model.activity import GLANCE
from systems.model.overview import Search


@page("GET /")
async def overview(visit: Visit) -> web.Response:
    call, search = visit.call, visit.query(Search)
    if call.caller.system_id:
        return redirect(visit.link(f"/systems/{call.caller.system_id}"))
    found = await find_systems(call, search)
    if search.page > found.pages:
        return redirect(visit.here(page=found.pages))
    rows = [
        (system, waiting, sparkline(await activity(call, system.id, GLANCE)))
        for system, waiting in await statuses(call, found.ids)
    ]
    return visit.show("overview.html", search=search, found=found, rows=rows, window=GLANCE)

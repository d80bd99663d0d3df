"""Starting every system that halted during an outage: for operators."""

from dataclasses import replace

from aiohttp import web

from api.calls import OPERATOR_ONLY
from api.console.reads import halted_since
from api.console.visit import Visit, page
from api.console.wording import counted
from api.operations import systems
from base.decoding import convert
from systems.control import Outage


@page("GET POST /restart-halted")
async def restart_halted(visit: Visit) -> web.Response:
    OPERATOR_ONLY.check(visit.call.caller)
    form, halted = visit.form, None
    # The console is always in some tenant, so the form says whether only that one is meant.
    call = replace(visit.call, tenant_was_named=not form["allTenants"])
    if visit.posted or "since" in form.values:
        with form.trying():
            outage = convert({"since": form["since"]}, Outage)
            if visit.posted:
                started = (await systems.restart_halted(call, outage)).data
                return visit.done("/", f"{counted(len(started), 'system')} started.")
            halted = await halted_since(call, outage)
    return visit.show("confirm/restart_halted.html", halted=halted)

"""Creating a system, and editing one."""

from typing import Any

from aiohttp import web

from api.calls import MANAGE
from api.console.forms import Form, changed, one_line
from api.console.pages.control import managed
from api.console.visit import Visit, page
from api.console.wording import plain
from api.operations import systems
from base.decoding import convert
from systems.manage.configure import NewSystem, SystemChanges
from systems.model.policy import Batch, Policy

_BATCH = ("maxEvents", "maxBytes", "maxWaitMs")
_OPTIONAL = ("haltAfter", "autoRestartSeconds", "maxRequestsPerSecond")


@page("GET POST /new-system")
async def create(visit: Visit) -> web.Response:
    MANAGE.check(visit.call.caller)
    if not visit.posted:
        return visit.show("new_system.html", form=_form("", "", Policy()))
    with visit.form.trying():
        system = await systems.create_system(visit.call, convert(_body(visit.form), NewSystem))
        notice = "The system was created. Now tell it where to send."
        return visit.done(f"/systems/{system.id}/new-webhook", notice)
    return visit.show("new_system.html")


@page("GET POST /systems/{system_id}/settings")
async def edit(visit: Visit, system_id: str) -> web.Response:
    system = await managed(visit, system_id)
    before = _form(system.name, system.owner_email, system)
    if not visit.posted:
        return visit.show("settings.html", system=system, form=before)
    with visit.form.trying():
        if changes := changed(_body(visit.form), _body(before)):
            await systems.change_system(visit.call, system_id, convert(changes, SystemChanges))
        return visit.done(f"/systems/{system_id}", "The settings were saved.")
    return visit.show("settings.html", system=system)


def _form(name: str, owner_email: str, policy: Policy) -> Form:
    batch = policy.batch or Batch()
    return Form(
        {
            "name": one_line(name),
            "ownerEmail": owner_email,
            "retry.schedule": ", ".join(map(plain, policy.retry.schedule)),
            "retry.on": policy.retry.on,
            "timeoutSeconds": plain(policy.timeout_seconds),
            "onFailure": policy.on_failure,
            "haltAfter": plain(policy.halt_after),
            "autoRestartSeconds": plain(policy.auto_restart_seconds),
            "maxRequestsPerSecond": plain(policy.max_requests_per_second),
            "batch": "on" if policy.batch else "",
            "batch.maxEvents": plain(batch.max_events),
            "batch.maxBytes": plain(batch.max_bytes),
            "batch.maxWaitMs": plain(batch.max_wait_ms),
        }
    )


def _body(form: Form) -> dict[str, Any]:
    schedule = form["retry.schedule"].replace(",", " ").split()
    batch = {name: form[f"batch.{name}"].strip() for name in _BATCH}
    return {
        "name": form["name"],
        **{name: form[name].strip() for name in ("ownerEmail", "timeoutSeconds", "onFailure")},
        **{name: form.optional(name) for name in _OPTIONAL},
        "retry": {"schedule": schedule, "on": form["retry.on"]},
        "batch": batch if form["batch"] else None,
    }

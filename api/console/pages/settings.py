"""Creating a system, editing one, and creating a sign-in link for its owner."""

import re
from typing import Any

from aiohttp import web

from api.calls import MANAGE
from api.console.forms import Form, changed, match_text, one_line
from api.console.pages.control import managed
from api.console.visit import Visit, page
from api.console.wording import plain
from api.links import NewLink
from api.operations import links, systems
from base.decoding import convert
from systems.manage.configure import NewSystem, SystemChanges
from systems.model.policy import Batch, Policy
from systems.model.scope import Scope

_BATCH = ("maxEvents", "maxBytes", "maxWaitMs")
_REQUIRED = ("ownerEmail", "timeoutSeconds", "onFailure", "lanes", "laneBy")
_OPTIONAL = ("haltAfter", "autoRestartSeconds", "maxRequestsPerSecond", "warnAfterSeconds")


@page("GET POST /new-system")
async def create(visit: Visit) -> web.Response:
    MANAGE.check(visit.call.caller)
    if not visit.posted:
        return visit.show("new_system.html", form=_form("", "", None, Policy()))
    with visit.form.trying():
        system = await systems.create_system(visit.call, convert(_body(visit.form), NewSystem))
        notice = "The system was created. Now add its first webhook."
        return visit.done(f"/systems/{system.id}/new-webhook", notice)
    return visit.show("new_system.html")


@page("GET POST /systems/{system_id}/settings")
async def edit(visit: Visit, system_id: str) -> web.Response:
    system = await managed(visit, system_id)
    before = _form(system.name, system.owner_email, system.scope, system)
    if not visit.posted:
        return visit.show("settings.html", system=system, form=before)
    with visit.form.trying():
        # An owner's form has no scope.
        scope = {name: before[name] for name in ("scope.topic", "scope.match")}
        if changes := changed(_body(Form({**scope, **visit.form.values})), _body(before)):
            await systems.change_system(visit.call, system_id, convert(changes, SystemChanges))
        return visit.done(f"/systems/{system_id}", "The settings were saved.")
    return visit.show("settings.html", system=system)


@page("GET POST /systems/{system_id}/links")
async def create_link(visit: Visit, system_id: str) -> web.Response:
    system, form, link = await managed(visit, system_id, MANAGE), visit.form, None
    if visit.posted:
        with form.trying():
            body = convert({"expiresInSeconds": form["expiresInSeconds"]}, NewLink)
            link = await links.create_link(visit.call, system_id, body)
    else:
        form = Form({"expiresInSeconds": str(NewLink().expires_in_seconds)})
    return visit.show("new_link.html", system=system, link=link, form=form)


def _form(name: str, owner_email: str, scope: Scope | None, policy: Policy) -> Form:
    batch = policy.batch or Batch()
    return Form(
        {
            "name": one_line(name),
            "ownerEmail": owner_email,
            "alertEmails": ", ".join(policy.alert_emails),
            "warnAfterSeconds": plain(policy.warn_after_seconds),
            "scope.topic": one_line(scope.topic) if scope else "",
            "scope.match": match_text(scope.match if scope else None),
            "retry.schedule": ", ".join(map(plain, policy.retry.schedule)),
            "retry.on": policy.retry.on,
            "timeoutSeconds": plain(policy.timeout_seconds),
            "onFailure": policy.on_failure,
            "haltAfter": plain(policy.halt_after),
            "autoRestartSeconds": plain(policy.auto_restart_seconds),
            "maxRequestsPerSecond": plain(policy.max_requests_per_second),
            "lanes": plain(policy.lanes),
            "laneBy": policy.lane_by,
            "batch": "on" if policy.batch else "",
            "batch.maxEvents": plain(batch.max_events),
            "batch.maxBytes": plain(batch.max_bytes),
            "batch.maxWaitMs": plain(batch.max_wait_ms),
        }
    )


def _body(form: Form) -> dict[str, Any]:
    batch = {name: form[f"batch.{name}"].strip() for name in _BATCH}
    scope = {"topic": form["scope.topic"].strip(), "match": form.match("scope.match")}
    return {
        "name": form["name"],
        **{name: form[name].strip() for name in _REQUIRED},
        **{name: form.optional(name) for name in _OPTIONAL},
        "alertEmails": _items(form["alertEmails"]),
        "scope": scope if any(scope.values()) else None,
        "retry": {"schedule": _items(form["retry.schedule"]), "on": form["retry.on"]},
        "batch": batch if form["batch"] else None,
    }


def _items(text: str) -> list[str]:
    return re.findall(r"[^\s,;]+", text)

"""Tenants: for operators."""

from typing import Any

from aiohttp import web

from api.console.forms import Form
from api.console.visit import Visit, page
from api.console.wording import plain
from api.operations import tenants
from base.decoding import convert
from base.errors import invalid
from streams.tenants import DEFAULT, NewTenant, Tenant, TenantChanges


@page("GET POST /tenants")
async def list_and_create(visit: Visit) -> web.Response:
    form = visit.form
    if visit.posted:
        with form.trying():
            body = {"id": form["id"].strip(), **_body(form)}
            await tenants.create_tenant(visit.call, convert(body, NewTenant))
            return visit.done("/tenants", "The tenant was created.")
    found = await tenants.list_tenants(visit.call, visit.paging)
    return visit.show("tenants.html", found=found, events_in=_events_in)


@page("GET POST /tenants/{tenant_id}")
async def edit(visit: Visit, tenant_id: str) -> web.Response:
    tenant, form = await tenants.get_tenant(visit.call, tenant_id), visit.form
    if visit.posted:
        with form.trying():
            await tenants.change_tenant(visit.call, tenant_id, convert(_body(form), TenantChanges))
            return visit.done("/tenants", "The tenant was saved.")
    else:
        values = {
            "retentionDays": tenant.retention_days,
            "limits.eventsPerSecond": tenant.limits.events_per_second,
            "limits.systems": tenant.limits.systems,
        }
        form = Form({name: plain(value) for name, value in values.items()})
    return visit.show("tenant.html", tenant=tenant, form=form)


@page("GET POST /tenants/{tenant_id}/delete")
async def delete(visit: Visit, tenant_id: str) -> web.Response:
    tenant, form = await tenants.get_tenant(visit.call, tenant_id), visit.form
    if visit.posted:
        with form.trying():
            if form["confirmation"].strip() != tenant.id:
                raise invalid("confirmation", f"is `{tenant.id}`. Type it exactly.")
            await tenants.delete_tenant(visit.call, tenant_id)
            if visit.call.tenant == tenant_id:
                visit.call.tenant = DEFAULT
            return visit.done("/tenants", "The tenant was deleted. Its data is being removed.")
    return visit.show("confirm/delete_tenant.html", tenant=tenant, events=_events_in(tenant))


def _body(form: Form) -> dict[str, Any]:
    limits = {name: form.optional(f"limits.{name}") for name in ("eventsPerSecond", "systems")}
    return {"retentionDays": form.optional("retentionDays"), "limits": limits}


def _events_in(tenant: Tenant) -> int:
    pruned = tenant.pruned_through
    in_gaps = sum(max(gap.next - 1 - max(gap.after, pruned), 0) for gap in tenant.gaps)
    return tenant.head - pruned - in_gaps

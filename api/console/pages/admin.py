"""Keys and tenants: for operators."""

from typing import get_args

from aiohttp import web

from api.console.forms import Form
from api.console.reads import find_key
from api.console.visit import Visit, page
from api.console.wording import plain
from api.keys import NewKey, Scope
from api.operations import keys as key_operations
from api.operations import tenants as tenant_operations
from base.decoding import convert
from streams.tenants import NewTenant, TenantChanges


@page("GET POST /keys")
async def keys(visit: Visit) -> web.Response:
    form = visit.form
    if visit.posted:
        with form.trying("systemId"):
            scopes = [scope for scope in get_args(Scope) if form[scope]]
            body = {"name": form["name"], "scopes": scopes, "systemId": form.optional("systemId")}
            created = await key_operations.create_key(visit.call, convert(body, NewKey))
            return visit.show("new_key.html", key=created)
    return visit.show("keys.html", found=await key_operations.list_keys(visit.call, visit.paging))


@page("GET POST /keys/{key_id}/revoke")
async def revoke(visit: Visit, key_id: str) -> web.Response:
    if visit.posted:
        await key_operations.revoke_key(visit.call, key_id)
        return visit.done("/keys", "The key was revoked.")
    return visit.show("confirm/revoke.html", key=await find_key(visit.call, key_id))


@page("GET POST /tenants")
async def tenants(visit: Visit) -> web.Response:
    form = visit.form
    if visit.posted:
        with form.trying():
            body = {"id": form["id"].strip(), "retentionDays": form.optional("retentionDays")}
            await tenant_operations.create_tenant(visit.call, convert(body, NewTenant))
            return visit.done("/tenants", "The tenant was created.")
    return visit.show(
        "tenants.html", found=await tenant_operations.list_tenants(visit.call, visit.paging)
    )


@page("GET POST /tenants/{tenant_id}")
async def retention(visit: Visit, tenant_id: str) -> web.Response:
    tenant, form = await tenant_operations.get_tenant(visit.call, tenant_id), visit.form
    if visit.posted:
        with form.trying():
            body = convert({"retentionDays": form.optional("retentionDays")}, TenantChanges)
            await tenant_operations.change_tenant(visit.call, tenant_id, body)
            return visit.done("/tenants", "The retention was saved.")
    else:
        form = Form({"retentionDays": plain(tenant.retention_days)})
    return visit.show("confirm/retention.html", tenant=tenant, form=form)

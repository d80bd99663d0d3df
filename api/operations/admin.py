"""Tenants, keys and outages: for operators."""

from api import keys
from api.calls import OPERATOR_ONLY, Call, operation
from api.keys import CreatedKey, Key, NewKey
from base.paging import Page, Paging
from streams import tenants
from streams.tenants import NewTenant, Tenant, TenantChanges
from systems import control
from systems.control import Outage, Restarted
from systems.manage.retention import with_hold


@operation("POST /api/tenants", OPERATOR_ONLY, status=201)
async def create_tenant(call: Call, body: NewTenant) -> Tenant:
    """Create a tenant."""
    return await tenants.create_tenant(call.db, body)


@operation("GET /api/tenants", OPERATOR_ONLY)
async def list_tenants(call: Call, query: Paging) -> Page[Tenant]:
    """List the tenants."""
    found = await tenants.list_tenants(call.db, query)
    found.data = [await with_hold(call.db, tenant) for tenant in found.data]
    return found


@operation("GET /api/tenants/{tenant_id}", OPERATOR_ONLY)
async def get_tenant(call: Call, tenant_id: str) -> Tenant:
    """Get a tenant, and the system that holds its retention back, if one does."""
    return await with_hold(call.db, await tenants.get_tenant(call.db, tenant_id))


@operation("PATCH /api/tenants/{tenant_id}", OPERATOR_ONLY)
async def change_tenant(call: Call, tenant_id: str, body: TenantChanges) -> Tenant:
    """Change a tenant's retention."""
    return await with_hold(call.db, await tenants.change_tenant(call.db, tenant_id, body))


@operation("POST /api/keys", OPERATOR_ONLY, status=201)
async def create_key(call: Call, body: NewKey) -> CreatedKey:
    """Create a key for the tenant in `X-Tenant`."""
    return await keys.create_key(call.db, call.tenant, body)


@operation("GET /api/keys", OPERATOR_ONLY)
async def list_keys(call: Call, query: Paging) -> Page[Key]:
    """List a tenant's keys."""
    return await keys.list_keys(call.db, call.tenant, query)


@operation("DELETE /api/keys/{key_id}", OPERATOR_ONLY, status=204)
async def revoke_key(call: Call, key_id: str) -> None:
    """Revoke a key. Every node refuses it within 5 seconds."""
    await keys.revoke_key(call.db, call.tenant, key_id)
    call.services.keyring.forget()


@operation("POST /api/admin/restart-halted", OPERATOR_ONLY, atomic=False)
async def restart_halted(call: Call, body: Outage) -> Restarted:
    """Start every system that has halted since a time, and tell the owners.

    It covers all tenants, unless `X-Tenant` names one.
    """
    return await control.restart_halted(call.context, body, all_tenants=not call.tenant_was_named)

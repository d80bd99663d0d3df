"""Tenants, for operators."""

from contextlib import suppress

from sqlalchemy import delete

from api.calls import OPERATOR_ONLY, Call, operation
from api.tables import keys
from base.errors import Unavailable
from base.paging import Page, Paging
from streams import tenants
from streams.tenants import NewTenant, Tenant, TenantChanges
from systems.manage import tenant_removal
from systems.manage.retention import with_hold

# Long enough for a small tenant, whose id can then be used again at once.
_REMOVAL_SECONDS = 2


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
    """Change a tenant's retention or limits."""
    changed = await tenants.change_tenant(call.db, tenant_id, body)
    call.db.after_commit(call.services.keyring.forget)
    return await with_hold(call.db, changed)


@operation("DELETE /api/tenants/{tenant_id}", OPERATOR_ONLY, status=204, atomic=False)
async def delete_tenant(call: Call, tenant_id: str) -> None:
    """Delete a tenant and all its data. Workers finish removing a large tenant's rows."""
    db = call.services.db.of(tenant_id)
    async with db.transaction() as tx:
        await tenant_removal.close_tenant(tx, tenant_id)
        await tx.run(delete(keys).where(keys.c.tenant == tenant_id))
    call.services.keyring.forget()
    with suppress(Unavailable):
        await tenant_removal.remove_tenant(db, tenant_id, _REMOVAL_SECONDS)

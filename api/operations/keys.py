"""API keys, for operators."""

from api import keys
from api.calls import OPERATOR_ONLY, Call, operation
from api.keys import CreatedKey, Key, NewKey
from base.paging import Page, Paging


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

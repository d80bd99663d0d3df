"""What an operator's pages look up."""

from api.calls import OPERATOR_ONLY, Call, guarded
from streams.database import Row
from streams.errors import NotFound, shown


@guarded(OPERATOR_ONLY)
async def some_tenants(call: Call) -> list[str]:
    rows = await call.db.all("SELECT id FROM inorder.tenants ORDER BY id LIMIT 12")
    return [row[0] for row in rows]


@guarded(OPERATOR_ONLY)
async def find_key(call: Call, id: str) -> Row:
    query = "SELECT id, name FROM inorder.keys WHERE tenant = $1 AND id = $2"
    if row := await call.db.first(query, call.tenant, id):
        return row
    raise NotFound(f"There is no key {shown(id)}. It may have been revoked.")

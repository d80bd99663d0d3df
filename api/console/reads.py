"""What an operator's pages look up."""

from api.calls import OPERATOR_ONLY, Call, guarded
from streams.database import Row
from streams.errors import NotFound, shown
from streams.times import parse_time
from systems.control import Outage

_HALTED = """
SELECT tenant, id, name, halted_at, count(*) OVER () AS total FROM inorder.systems
WHERE halted_at >= $1 AND tenant = coalesce($2, tenant) ORDER BY halted_at, id LIMIT 10
"""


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


@guarded(OPERATOR_ONLY)
async def halted_since(call: Call, outage: Outage) -> list[Row]:
    """The earliest of the systems that a restart would start, each with the number of them all."""
    tenant = call.tenant if call.tenant_was_named else None
    return await call.db.all(_HALTED, parse_time(outage.since, "since"), tenant)

"""One entry of the catalogue."""

from api.calls import INSPECT, Call, guarded
from streams.database import Row

_ONE = "SELECT * FROM inorder.event_types WHERE tenant = $1 AND stream = lower($2) AND type = $3"


@guarded(INSPECT)
async def find_event_type(call: Call, stream: str, type: str) -> Row | None:
    return await call.db.first(_ONE, call.tenant, stream, type)

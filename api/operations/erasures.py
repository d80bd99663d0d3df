"""Erasure of personal data from the log."""

from api.calls import ERASE, Call, operation
from base.paging import Page, Paging
from streams import erasure
from streams.erasure import Erased, Erasure, NewErasure
from systems.manage.erasure import erase


@operation("POST /api/erasures", ERASE)
async def erase_events(call: Call, body: NewErasure) -> Erased:
    """Erase the key, attributes and data of one event, or of every event with a key."""
    return await erase(call.context, body)


@operation("GET /api/erasures", ERASE)
async def list_erasures(call: Call, query: Paging) -> Page[Erasure]:
    """List the erasures, newest first. Their keys are not recorded."""
    return await erasure.list_erasures(call.db, call.tenant, query)

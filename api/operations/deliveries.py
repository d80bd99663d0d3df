"""What has become of an event."""

from api.calls import READ_OWN, Call, operation
from api.operations.events import get_event
from base.paging import Page, Paging
from systems.model import event_states
from systems.model.event_states import EventDelivery


@operation("GET /api/events/{event_id}/deliveries", READ_OWN)
async def list_deliveries(call: Call, event_id: str, query: Paging) -> Page[EventDelivery]:
    """List an event's state in each system. `limit` counts systems."""
    event = await get_event(call, event_id)
    return await event_states.list_deliveries(call.context, event, query, call.caller.system_id)

"""Getting a system unstuck."""

from api.calls import INSPECT_OWN, MANAGE_OWN, Call, operation
from base.paging import Page, Paging
from systems.manage import recovery
from systems.manage.recovery import ParkedEvent, ParkedReplay, Queued, Replay, Seek, Skip
from systems.model.status import System


@operation("POST /api/systems/{system_id}/skip", MANAGE_OWN)
async def skip_event(call: Call, system_id: str, body: Skip) -> System:
    """Skip the event that blocks a system.

    It is listed as parked, and the state stays as it is. 409 for any other event.
    """
    return await recovery.skip(call.context, system_id, body)


@operation("POST /api/systems/{system_id}/seek", MANAGE_OWN, reaches_back=True)
async def seek_system(call: Call, system_id: str, body: Seek) -> System:
    """Move the cursor of a system that is not running."""
    return await recovery.seek(call.context, system_id, body)


@operation("POST /api/systems/{system_id}/replay", MANAGE_OWN, status=202)
async def replay_event(call: Call, system_id: str, body: Replay) -> Queued:
    """Send one event again, between two ordinary requests."""
    bound = call.caller.system_id is not None
    return await recovery.replay(call.context, system_id, body, hide_others=bound)


@operation("GET /api/systems/{system_id}/parked", INSPECT_OWN)
async def list_parked(call: Call, system_id: str, query: Paging) -> Page[ParkedEvent]:
    """List the dead letters, in position order."""
    return await recovery.list_parked(
        call.context, system_id, query, by_owner=call.caller.system_id is not None
    )


@operation("POST /api/systems/{system_id}/parked/replay", MANAGE_OWN, status=202)
async def replay_parked(call: Call, system_id: str, body: ParkedReplay) -> Queued:
    """Send the dead letters again, in order.

    Each leaves the list when it is accepted.
    """
    return await recovery.replay_parked(call.context, system_id, body)


@operation("DELETE /api/systems/{system_id}/parked/{event_id:.+}", MANAGE_OWN, status=204)
async def discard_parked(call: Call, system_id: str, event_id: str) -> None:
    """Take an event off the parked list without sending it."""
    await recovery.discard_parked(call.context, system_id, event_id)

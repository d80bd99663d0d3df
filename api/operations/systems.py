"""Systems."""

from api.calls import INSPECT_OWN, MANAGE, MANAGE_OWN, OPERATOR_ONLY, READ_OWN, Call, operation
from api.links import end_links_of_former_owners
from base.paging import Page, Paging
from systems import control
from systems.control import Outage, Restarted, Stop
from systems.manage import attempt_detail, configure
from systems.manage.attempt_detail import AttemptDetail
from systems.manage.configure import NewSystem, SystemChanges
from systems.model import attempts, lanes, records, status
from systems.model.attempts import Attempt, AttemptFilter
from systems.model.lanes import Lanes
from systems.model.records import HistoryEntry
from systems.model.status import System, SystemFilter


@operation("POST /api/systems", MANAGE, status=201)
async def create_system(call: Call, body: NewSystem) -> System:
    """Create a system."""
    return await configure.create_system(call.context, body)


@operation("GET /api/systems", INSPECT_OWN)
async def list_systems(call: Call, query: SystemFilter) -> Page[System]:
    """List the systems, oldest first."""
    return await status.list_systems(call.context, query, only=call.caller.system_id)


@operation("GET /api/systems/{system_id}", INSPECT_OWN)
async def get_system(call: Call, system_id: str) -> System:
    """Get a system's status."""
    return await status.get_system(call.context, system_id)


@operation("PATCH /api/systems/{system_id}", MANAGE_OWN)
async def change_system(call: Call, system_id: str, body: SystemChanges) -> System:
    """Change a system."""
    async with call.db.transaction() as tx:
        context = call.context.within(tx)
        system = await configure.change_system(context, system_id, body, by_owner=_is_owner(call))
        await end_links_of_former_owners(tx, call.tenant, system.id, system.owner_email)
        return system


@operation("DELETE /api/systems/{system_id}", MANAGE, status=204)
async def delete_system(call: Call, system_id: str) -> None:
    """Delete a system, with its webhooks and the keys bound to it. The log is not touched."""
    await configure.delete_system(call.context, system_id)
    call.services.keyring.forget()


@operation("POST /api/systems/{system_id}/start", MANAGE_OWN)
async def start_system(call: Call, system_id: str) -> System:
    """Start a system.

    It clears the failure and sends at once, even during a back-off. Safe to repeat.
    """
    return await control.start(call.context, system_id)


@operation("POST /api/systems/{system_id}/stop", MANAGE_OWN)
async def stop_system(call: Call, system_id: str, body: Stop) -> System:
    """Stop a system.

    Only the requests that are under way finish. Safe to repeat.
    """
    return await control.stop(call.context, system_id, body)


@operation("GET /api/systems/{system_id}/attempts", INSPECT_OWN)
async def list_attempts(call: Call, system_id: str, query: AttemptFilter) -> Page[Attempt]:
    """List a system's attempts, newest first."""
    return await attempts.list_attempts(call.context, system_id, query, by_owner=_is_owner(call))


@operation("GET /api/systems/{system_id}/attempts/{attempt_id}", INSPECT_OWN)
async def get_attempt(call: Call, system_id: str, attempt_id: str) -> AttemptDetail:
    """Get an attempt with its request, without secrets.

    The request holds events, so it is null unless the key has the scope `read`.
    """
    return await attempt_detail.get_attempt(
        call.context,
        system_id,
        attempt_id,
        by_owner=_is_owner(call),
        with_request=READ_OWN.allows(call.caller),
    )


@operation("GET /api/systems/{system_id}/lanes", INSPECT_OWN)
async def list_lanes(call: Call, system_id: str) -> Lanes:
    """List a system's lanes, each with its cursor, its pending events and its failure."""
    return await lanes.list_lanes(call.context, system_id)


@operation("GET /api/systems/{system_id}/history", INSPECT_OWN)
async def list_history(call: Call, system_id: str, query: Paging) -> Page[HistoryEntry]:
    """List who or what changed a system, newest first."""
    return await records.list_history(call.context, system_id, query)


@operation("POST /api/admin/restart-halted", OPERATOR_ONLY, atomic=False)
async def restart_halted(call: Call, body: Outage) -> Restarted:
    """Start every system that has halted since a time, and tell the owners.

    It covers all tenants, unless `X-Tenant` names one.
    """
    return await control.restart_halted(call.context, body, all_tenants=not call.tenant_was_named)


def _is_owner(call: Call) -> bool:
    return call.caller.system_id is not None

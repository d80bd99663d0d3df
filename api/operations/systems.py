"""Systems."""

from api.calls import INSPECT_OWN, MANAGE, MANAGE_OWN, OPERATOR_ONLY, Call, operation
from base.paging import Page, Paging
from systems import control
from systems.control import Outage, Restarted, Stop
from systems.manage import configure
from systems.manage.configure import NewSystem, SystemChanges
from systems.model import records, status
from systems.model.records import Attempt, AttemptFilter, HistoryEntry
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
    return await configure.change_system(
        call.context, system_id, body, by_owner=call.caller.system_id is not None
    )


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
    return await records.list_attempts(call.context, system_id, query)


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

"""Reads that no route offers. Each checks its caller, as an operation does."""

from api import keys
from api.calls import INSPECT, INSPECT_OWN, MANAGE_OWN, OPERATOR_ONLY, READ_OWN, Call, guarded
from base.postgres.database import Row
from base.times import parse_time
from streams import catalogue, tenants
from streams.events import Event
from streams.reading import newest
from streams.topics import Match
from systems.control import Outage
from systems.manage import seek_preview
from systems.manage.recovery import Seek
from systems.model import activity as traffic
from systems.model import catch_up, event_states, overview
from systems.model.status import System


@guarded(OPERATOR_ONLY)
async def some_tenants(call: Call) -> list[str]:
    return await tenants.first_tenant_ids(call.db, 12)


@guarded(OPERATOR_ONLY)
async def find_key(call: Call, id: str) -> Row:
    return await keys.find_key(call.db, call.tenant, id)


@guarded(OPERATOR_ONLY)
async def halted_since(call: Call, outage: Outage) -> list[Row]:
    tenant = call.tenant if call.tenant_was_named else None
    return await overview.halted_since(call.db, parse_time(outage.since, "since"), tenant)


@guarded(INSPECT)
async def find_event_type(call: Call, stream: str, type: str) -> Row | None:
    return await catalogue.find_event_type(call.db, call.tenant, stream, type)


@guarded(READ_OWN)
async def newest_events(
    call: Call, topic: str, *, limit: int, before: int | None = None, match: Match | None = None
) -> newest.Newest:
    own = call.caller.system_id
    return await newest.newest_events(
        call.db, call.tenant, topic, limit=limit, before=before, match=match, bound_to=own
    )


@guarded(INSPECT)
async def unseen_parts(call: Call, topic: str) -> list[str]:
    return await newest.unseen_parts(call.db, call.tenant, topic)


@guarded(INSPECT)
async def completions(call: Call, topic: str) -> list[tuple[str, str]]:
    return await newest.completions(call.db, call.tenant, topic)


@guarded(INSPECT_OWN)
async def activity(call: Call, system_id: str, window: traffic.Window) -> list[traffic.Bucket]:
    return await traffic.activity(call.context, system_id, window)


@guarded(INSPECT_OWN)
async def fates(call: Call, system_id: str, event: Event) -> list[event_states.Fate]:
    return await event_states.fates(call.context, system_id, event)


@guarded(INSPECT_OWN)
async def find_systems(call: Call, search: overview.Search) -> overview.Found:
    return await overview.find_systems(call.context, search, call.caller.system_id)


@guarded(INSPECT_OWN)
async def statuses(call: Call, ids: list[str]) -> list[tuple[System, overview.Waiting]]:
    visible = [id for id in ids if call.caller.system_id in (None, id)]
    return await overview.statuses(call.context, visible)


@guarded(INSPECT_OWN)
async def waiting(call: Call, system_id: str) -> overview.Waiting:
    return await overview.waiting(call.context, system_id)


@guarded(INSPECT_OWN)
async def progress(call: Call, system_id: str, cursor: int, lag: int) -> catch_up.Progress:
    return await catch_up.progress(call.context, system_id, cursor, lag)


@guarded(MANAGE_OWN)
async def plan_seek(call: Call, system_id: str, seek: Seek) -> tuple[int, list[seek_preview.Move]]:
    return await seek_preview.plan_seek(call.context, system_id, seek)

"""Reads that no route offers. Each checks its caller, as an operation does."""

from datetime import UTC, datetime

from api import keys
from api.calls import (
    INSPECT,
    INSPECT_OWN,
    INSPECT_SCOPED,
    MANAGE_OWN,
    OPERATOR_ONLY,
    READ_OWN,
    Call,
    guarded,
)
from base.paging import Page, Paging
from base.postgres.database import Row
from base.times import parse_time
from streams import catalogue, tenants
from streams.catalogue import suggestions
from streams.events import Event
from streams.reading.search import Newest, search_events
from streams.topics import Match, Selector
from systems.control import Outage
from systems.manage import seek_preview
from systems.manage.recovery import Seek
from systems.model import activity as traffic
from systems.model import catch_up, event_states, overview
from systems.model.status import System
from systems.model.stored import load_system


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
async def find_events(
    call: Call,
    text: str,
    topic: str,
    since: datetime | None,
    until: datetime | None,
    before: int | None,
) -> Newest:
    return await search_events(
        *(call.db, call.tenant, text),
        limit=overview.PAGE_SIZE,
        topic=topic,
        since=since,
        until=until,
        before=before,
        within=await call.selectors(),
        zone=UTC,
    )


@guarded(READ_OWN)
async def recent_matches(call: Call, system_id: str, topic: str, match: Match | None) -> Newest:
    """The events that a webhook of this system would have got."""
    scope = (await load_system(call.db, call.tenant, system_id)).scope
    within = [scope.selector] if scope else await call.selectors()
    return await search_events(
        call.db, call.tenant, limit=5, topic=topic, match=match, within=within
    )


@guarded(INSPECT_OWN)
async def receivable_types(call: Call, system_id: str) -> Page[catalogue.EventType]:
    reach = await _reach(call, system_id)
    return await catalogue.list_event_types(call.db, call.tenant, Paging(limit=100), reach)


@guarded(INSPECT_OWN)
async def topic_warnings(call: Call, system_id: str, topic: str) -> list[str]:
    reach = await _reach(call, system_id)
    return await suggestions.topic_warnings(call.db, call.tenant, topic, reach)


@guarded(INSPECT_SCOPED)
async def completions(call: Call, system_id: str, topic: str) -> list[tuple[str, str]]:
    return await suggestions.completions(call.db, call.tenant, topic, await _reach(call, system_id))


async def _reach(call: Call, system_id: str) -> Selector | None:
    """The part of the catalogue to show for a system: its scope. Without one, an owner gets what
    its webhooks match, and anyone else gets everything."""
    system = await load_system(call.db, call.tenant, system_id)
    if system.scope:
        return system.scope.selector
    own = await call.selectors()
    return None if own is None else Selector(tuple(part for each in own for part in each.parts))


@guarded(INSPECT_OWN)
async def activity(call: Call, system_id: str, window: traffic.Window) -> list[traffic.Bucket]:
    return await traffic.activity(call.context, system_id, window)


@guarded(INSPECT_OWN)
async def deliveries(call: Call, system_id: str, event: Event) -> list[event_states.EventDelivery]:
    return await event_states.deliveries_of(call.context, system_id, event)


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

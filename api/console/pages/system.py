"""A system's status, attempts, parked events and history."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from aiohttp import web

from api.calls import READ_OWN
from api.console.charts import system_charts
from api.console.reads import activity, progress, topic_warnings, waiting
from api.console.visit import Visit, page
from api.operations import events, recovery, systems
from base.errors import NotFound
from systems.model.activity import WINDOWS
from systems.model.attempts import AttemptFilter
from systems.model.lanes import Lanes
from systems.model.overview import PAGE_SIZE
from systems.model.status import System

_MOST_TOPICS_CHECKED = 3


@page("GET /systems/{system_id}")
async def status(visit: Visit, system_id: str) -> web.Response:
    call = visit.call
    system = await systems.get_system(call, system_id)
    window = _window(visit, system)
    catching_up = system.state == "running" and system.lag and not system.failure
    latest = await systems.list_attempts(call, system_id, AttemptFilter(limit=5))
    return visit.show(
        "system.html",
        system=system,
        waiting=await waiting(call, system_id),
        progress=catching_up and await progress(call, system_id, system.cursor, system.lag),
        lanes=await _lanes(visit, system),
        windows=WINDOWS,
        window=window,
        charts=system_charts(await activity(call, system_id, WINDOWS[window])),
        attempts=latest.data,
        warnings=await _warnings(visit, system),
        **await _failure(visit, system),
    )


def _window(visit: Visit, system: System) -> str:
    if visit.form["range"] in WINDOWS:
        return visit.form["range"]
    return "5m" if datetime.now(UTC) - system.created_at < timedelta(minutes=10) else "1h"


async def _lanes(visit: Visit, system: System) -> Lanes | None:
    if system.lanes == 1 and (system.failure is None or system.failure.lane is None):
        return None
    return await systems.list_lanes(visit.call, system.id)


async def _warnings(visit: Visit, system: System) -> dict[str, list[str]]:
    """A mistyped topic would otherwise look like a system that has caught up."""
    idle = [webhook for webhook in system.webhooks if not webhook.accepted_position]
    return {
        webhook.id: await topic_warnings(visit.call, system.id, webhook.topic)
        for webhook in idle[-_MOST_TOPICS_CHECKED:]
    }


async def _failure(visit: Visit, system: System) -> dict[str, Any]:
    """The event that fails, and its last attempt."""
    event = failed = None
    if failure := system.failure:
        query = AttemptFilter(
            webhook_id=failure.webhook_id, event_id=failure.event_id, outcome="failed", limit=1
        )
        failed = next(iter((await systems.list_attempts(visit.call, system.id, query)).data), None)
        if visit.can(READ_OWN):
            with suppress(NotFound):
                event = await events.get_event(visit.call, failure.event_id)
    return {"event": event, "failed": failed}


@page("GET /systems/{system_id}/attempts")
async def attempts(visit: Visit, system_id: str) -> web.Response:
    query = visit.query(AttemptFilter, limit=PAGE_SIZE)
    found = await systems.list_attempts(visit.call, system_id, query)
    system = await systems.get_system(visit.call, system_id)
    return visit.show("attempts.html", system=system, found=found)


@page("GET /systems/{system_id}/attempts/{attempt_id}")
async def attempt(visit: Visit, system_id: str, attempt_id: str) -> web.Response:
    found = await systems.get_attempt(visit.call, system_id, attempt_id)
    system = await systems.get_system(visit.call, system_id)
    return visit.show("attempt.html", system=system, attempt=found)


@page("GET /systems/{system_id}/parked")
async def parked(visit: Visit, system_id: str) -> web.Response:
    found = await recovery.list_parked(visit.call, system_id, visit.paging)
    system = await systems.get_system(visit.call, system_id)
    return visit.show("parked.html", system=system, found=found)


@page("GET /systems/{system_id}/history")
async def history(visit: Visit, system_id: str) -> web.Response:
    found = await systems.list_history(visit.call, system_id, visit.paging)
    system = await systems.get_system(visit.call, system_id)
    return visit.show("history.html", system=system, found=found)

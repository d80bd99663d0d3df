"""What an owner does to a system. For a risky action, GET says what POST would do."""

from aiohttp import web

from api.calls import MANAGE, MANAGE_OWN, Access
from api.console.reads import plan_seek
from api.console.visit import Visit, page
from api.console.wording import counted
from api.operations import recovery, systems
from base.decoding import convert
from systems.control import Stop
from systems.manage.recovery import ParkedReplay, Queued, Replay, Seek, Skip
from systems.model.status import System


async def managed(visit: Visit, system_id: str, access: Access = MANAGE_OWN) -> System:
    """The system, for a form that only those who could send it should see."""
    access.check(visit.call.caller, system_id)
    await access.check_scope(visit.call)
    return await systems.get_system(visit.call, system_id)


@page("POST /systems/{system_id}/start")
async def start(visit: Visit, system_id: str) -> web.Response:
    await systems.start_system(visit.call, system_id)
    return visit.done(f"/systems/{system_id}")


@page("GET POST /systems/{system_id}/stop")
async def stop(visit: Visit, system_id: str) -> web.Response:
    if visit.posted:
        with visit.form.trying():
            how = Stop(notify=bool(visit.form["notify"]))
            await systems.stop_system(visit.call, system_id, how)
            return visit.done(f"/systems/{system_id}")
    return visit.show("confirm/stop.html", system=await managed(visit, system_id))


@page("GET POST /systems/{system_id}/skip")
async def skip(visit: Visit, system_id: str) -> web.Response:
    system, form = await managed(visit, system_id), visit.form
    if visit.posted:
        with form.trying():
            body = convert({"eventId": form["eventId"].strip()}, Skip)
            await recovery.skip_event(visit.call, system_id, body)
            return visit.done(f"/systems/{system_id}", "The event was skipped, and is now parked.")
    return visit.show("confirm/skip.html", system=system)


@page("GET POST /systems/{system_id}/seek")
async def seek(visit: Visit, system_id: str) -> web.Response:
    system, form, plan = await managed(visit, system_id), visit.form, None
    if visit.posted or "to" in form.values:
        with form.trying("to"):
            body = convert({"to": form["to"], "webhookId": form.optional("webhookId")}, Seek)
            if visit.posted:
                await recovery.seek_system(visit.call, system_id, body)
                return visit.done(f"/systems/{system_id}", "The cursor has moved.")
            plan = await plan_seek(visit.call, system_id, body)
    return visit.show("confirm/seek.html", system=system, plan=plan)


@page("GET POST /systems/{system_id}/replay")
async def replay(visit: Visit, system_id: str) -> web.Response:
    system, form = await managed(visit, system_id), visit.form
    if visit.posted:
        with form.trying("eventId"):
            given = {"eventId": form["eventId"].strip(), "webhookId": form.optional("webhookId")}
            queued = await recovery.replay_event(visit.call, system_id, convert(given, Replay))
            return visit.done(f"/systems/{system_id}", _queued(queued))
    return visit.show("confirm/replay.html", system=system)


@page("GET POST /systems/{system_id}/parked/replay")
async def replay_parked(visit: Visit, system_id: str) -> web.Response:
    if visit.posted:
        body = ParkedReplay(webhook_id=visit.form.optional("webhookId"))
        queued = await recovery.replay_parked(visit.call, system_id, body)
        return visit.done(f"/systems/{system_id}/parked", _queued(queued))
    return visit.show("confirm/replay_parked.html", system=await managed(visit, system_id))


def _queued(queued: Queued) -> str:
    later = "" if queued.state == "running" else " Start the system to send."
    return f"{counted(queued.queued, 'replay')} queued.{later}"


@page("GET POST /systems/{system_id}/parked/discard")
async def discard(visit: Visit, system_id: str) -> web.Response:
    if visit.posted:
        await recovery.discard_parked(visit.call, system_id, visit.form["eventId"])
        return visit.done(f"/systems/{system_id}/parked", "The event was discarded.")
    return visit.show("confirm/discard.html", system=await managed(visit, system_id))


@page("GET POST /systems/{system_id}/delete")
async def delete(visit: Visit, system_id: str) -> web.Response:
    if visit.posted:
        await systems.delete_system(visit.call, system_id)
        return visit.done("/", "The system was deleted.")
    return visit.show("confirm/delete.html", system=await managed(visit, system_id, MANAGE))

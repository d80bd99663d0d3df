"""Moves a system between running, stopped and halted."""

from datetime import datetime, timedelta
from typing import Annotated, Literal

from msgspec import Meta
from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert

from base.decoding import Input, Output
from base.errors import NotFound
from base.times import parse_time
from streams.events import Event
from systems.alerts.queue import queue_alert
from systems.model.context import Context, Edit, editing
from systems.model.status import System, get_system
from systems.model.stored import Cursor, Failure
from systems.model.tables import parked, systems


class Stop(Input, kw_only=True):
    """How to stop."""

    notify: Annotated[bool, Meta(description="Emails the owner, as a drill.")] = False


class Outage(Input, kw_only=True):
    """An outage of Inorder's own network."""

    since: Annotated[str, Meta(description="When it began, in RFC 3339.")]


class RestartedSystem(Output, kw_only=True):
    """A system that was halted and now runs."""

    tenant: str
    id: str
    name: str


class Restarted(Output, kw_only=True):
    """The systems that were started."""

    data: list[RestartedSystem]


async def start(context: Context, id: str) -> System:
    async with editing(context, id) as edit:
        if edit.system.state != "running" or edit.system.failure:
            await resume(edit)
        return await get_system(edit.context, id)


async def stop(context: Context, id: str, how: Stop) -> System:
    async with editing(context, id) as edit:
        if edit.system.state != "stopped":
            await edit.save(state="stopped", halted_at=None, restart_at=None)
            await edit.record("stopped", notify=how.notify)
            if how.notify:
                await queue_alert(edit, "drill")
        return await get_system(edit.context, id)


async def resume(edit: Edit, unasked: str | None = None) -> None:
    """`unasked` says why, if it was not the owner's doing, and the owner is then told."""
    await edit.set_cursors(edit.system.webhooks, failure=None, parked_in_a_row=0)
    await edit.save(state="running", halted_at=None, restart_at=None)
    await edit.record("started", **({"reason": unasked} if unasked else {}))
    if unasked:
        await queue_alert(edit, "running", reason=unasked)


async def halt(edit: Edit, failure: Failure, parked_in_a_row: int = 0) -> None:
    await edit.save(state="halted", halted_at=edit.system.now, restart_at=next_restart(edit))
    await edit.record(
        "halted",
        webhookId=failure.webhook_id,
        eventId=failure.event_id,
        position=failure.position,
        error=failure.error,
        **({} if failure.lane is None else {"lane": failure.lane}),
    )
    await queue_alert(edit, "halted", failure=failure, parked_in_a_row=parked_in_a_row)


async def park(
    edit: Edit, cursor: Cursor, events: list[Event], reason: Literal["failed", "skipped"]
) -> None:
    why = {
        "reason": reason,
        "actor": edit.context.actor,
        "status": cursor.failure.status if cursor.failure else None,
        "error": cursor.failure.error if cursor.failure else None,
    }
    rows = [
        {
            **edit.key,
            **why,
            "webhook_id": cursor.webhook_id,
            "position": e.position,
            "event_id": e.id,
        }
        for e in events
    ]
    await edit.tx.run(insert(parked).values(rows).on_conflict_do_nothing())


def next_restart(edit: Edit) -> datetime | None:
    seconds = edit.system.policy.auto_restart_seconds
    return edit.system.now + timedelta(seconds=seconds) if seconds else None


async def restart_halted(context: Context, outage: Outage, *, all_tenants: bool) -> Restarted:
    since = parse_time(outage.since, "since")
    halted = select(systems.c.tenant, systems.c.id).where(systems.c.halted_at >= since)
    if not all_tenants:
        halted = halted.where(systems.c.tenant == context.tenant)
    restarted = []
    for tenant, id in await context.db.all(halted.order_by(systems.c.tenant, systems.c.id)):
        try:
            async with editing(context.of(tenant), id) as edit:
                if edit.system.state == "halted":
                    await resume(
                        edit, "An operator restarted it after an outage of the sender's network."
                    )
                    restarted.append(RestartedSystem(tenant=tenant, id=id, name=edit.system.name))
        except NotFound:
            continue  # Deleted meanwhile.
    return Restarted(data=restarted)

"""Queues an alert in the transaction that gives cause for it."""

from datetime import datetime
from functools import partial
from typing import Literal

from msgspec import Struct
from sqlalchemy import insert

from streams.reading.lookups import event_at
from systems.model.alert_queue import alerts
from systems.model.context import Edit
from systems.model.pending import count_waiting
from systems.model.stored import Failure
from systems.outbound.destination import host_of

Kind = Literal["halted", "drill", "running"]


class Facts(Struct, kw_only=True):
    """What an email says. Never an event's data, a response's body or a URL's path."""

    kind: Kind
    at: datetime
    # Keeps the Message-ID the same if the email has to be sent twice.
    token: str
    actor: str
    waiting: int
    waiting_is_exact: bool
    reason: str | None = None
    failure: Failure | None = None
    host: str | None = None
    event_type: str | None = None
    parked_in_a_row: int = 0
    auto_restart_seconds: float | None = None


async def queue_alert(
    edit: Edit,
    kind: Kind,
    *,
    reason: str | None = None,
    failure: Failure | None = None,
    parked_in_a_row: int = 0,
) -> None:
    system = edit.system
    waiting, exact = await count_waiting(edit.tx, system.tenant, system.id)
    facts = Facts(
        kind=kind,
        at=system.now,
        token=f"{system.id}.{system.revision}",
        actor=edit.context.actor,
        waiting=waiting,
        waiting_is_exact=exact,
        reason=reason,
        failure=failure,
        parked_in_a_row=parked_in_a_row,
        auto_restart_seconds=system.policy.auto_restart_seconds,
    )
    if failure:
        event = await event_at(edit.tx, system.tenant, failure.position)
        facts.event_type = event.type if event else None
        facts.host = host_of(system.webhook(failure.webhook_id).url)
    await edit.tx.run(insert(alerts).values(facts=facts, **edit.key))
    edit.tx.after_commit(partial(edit.context.notifier.send, "alerts"))

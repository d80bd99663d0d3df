"""Queues an alert in the transaction that causes it."""

import math
from datetime import datetime
from functools import partial

from msgspec import Struct
from sqlalchemy import delete, insert, update

from base.errors import RateLimited
from base.ids import new_id
from streams.reading.lookups import event_at
from systems.alerts.allowances import Allowance
from systems.model.alert_queue import ALERT_URL, OWNER, AlertKind, alerts
from systems.model.context import Edit
from systems.model.stored import Failure, StoredSystem, load_system
from systems.outbound.destination import host_of

DRILLS_PER_SYSTEM = 5
DRILLS_PER_TENANT = 50

_WARNED_SINCE = """
SELECT true FROM inorder.alerts WHERE tenant = $1 AND system_id = $2
  AND facts->>'kind' = 'warning' AND (facts->>'at')::timestamptz >= $3 LIMIT 1
"""


class Facts(Struct, kw_only=True):
    """What an alert says. It never holds an event's data, a response's body or a URL's path."""

    kind: AlertKind
    at: datetime
    # Identifies the alert, and keeps the Message-ID the same if an email has to be sent twice.
    token: str
    actor: str
    # The pending events. None until they are counted, and if counting fails.
    waiting: int | None = None
    waiting_is_exact: bool = True
    reason: str | None = None
    failure: Failure | None = None
    host: str | None = None
    event_type: str | None = None
    parked_in_a_row: int = 0
    auto_restart_seconds: float | None = None
    # How many earlier alerts this one has replaced.
    replaces: int = 0


async def queue_alert(
    edit: Edit,
    kind: AlertKind,
    *,
    reason: str | None = None,
    failure: Failure | None = None,
    parked_in_a_row: int = 0,
) -> None:
    """Only a drill can be refused. Other alerts are limited later, when they are sent."""
    system = edit.system
    if kind == "drill":
        await _allow_drill(edit)
    facts = Facts(
        kind=kind,
        at=system.now,
        token=new_id("alert"),
        actor=edit.context.actor,
        reason=reason,
        failure=failure,
        parked_in_a_row=parked_in_a_row,
        auto_restart_seconds=system.policy.auto_restart_seconds,
    )
    if failure:
        event = await event_at(edit.tx, system.tenant, failure.position)
        facts.event_type = event.type if event else None
        facts.host = host_of(system.webhook(failure.webhook_id).url)
    await edit.tx.run(insert(alerts).values(facts=facts, prepared=False, **edit.key))
    _notify(edit)


async def queue_warning(edit: Edit, failure: Failure) -> None:
    """Warns once for a run of failures. `failure` is the one that has lasted longest."""
    system = edit.system
    if not await edit.tx.value(_WARNED_SINCE, system.tenant, system.id, failure.since):
        await queue_alert(edit, "warning", failure=failure)


async def address_changed(edit: Edit) -> None:
    """Sends what could not be sent to the old addresses to the new ones. Call it after saving."""
    old, new = edit.system, await load_system(edit.tx, edit.system.tenant, edit.system.id)
    unsent = (edit.own(alerts), alerts.c.sent_at.is_(None), alerts.c.prepared)
    if new.owner_email != old.owner_email:
        again = {"due_at": old.now, "attempts": 0, "error": None}
        await edit.tx.run(update(alerts).where(*unsent, alerts.c.recipient == OWNER).values(again))
    kept = other_addresses(new)
    removed = await edit.tx.all(
        delete(alerts)
        .where(*unsent, alerts.c.recipient.not_in([OWNER, ALERT_URL, *kept]))
        .returning(alerts.c.id, alerts.c.facts)
    )
    removed.sort(key=lambda row: row["id"])
    undelivered = {row["facts"]["token"]: row["facts"] for row in removed}
    added = [address for address in kept if address not in other_addresses(old)]
    copies = [
        {**edit.key, "facts": facts, "recipient": address}
        for facts in undelivered.values()
        for address in added
    ]
    if copies:
        await edit.tx.run(insert(alerts).values(copies))
    _notify(edit)


def other_addresses(system: StoredSystem) -> list[str]:
    """`alertEmails`, without the owner and without repeats."""
    distinct = {address.lower(): address for address in system.policy.alert_emails}
    distinct.pop(system.owner_email.lower(), None)
    return list(distinct.values())


async def _allow_drill(edit: Edit) -> None:
    for subject, per_hour, name in (
        (f"drills/{edit.system.id}", DRILLS_PER_SYSTEM, "system"),
        ("drills", DRILLS_PER_TENANT, "tenant"),
    ):
        allowance = await Allowance.lock(edit.tx, edit.system.tenant, subject, per_hour)
        if wait := math.ceil(allowance.seconds_until_refilled):
            raise RateLimited(
                f"A {name} can have {per_hour} drills an hour, so the system was not stopped. "
                f"Stop it without `notify`, or try again in {wait} seconds.",
                retry_after=wait,
            )
        await allowance.spend(edit.tx)


def _notify(edit: Edit) -> None:
    edit.tx.after_commit(partial(edit.context.notifier.send, "alerts"))

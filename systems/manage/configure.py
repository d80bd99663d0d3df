"""Creates, changes and deletes systems."""

from datetime import timedelta
from functools import partial
from typing import Annotated, Any

from msgspec import UNSET, Meta, Struct, UnsetType, to_builtins
from msgspec.structs import asdict, fields, replace
from sqlalchemy import delete, func, insert, select

from base.decoding import Input
from base.errors import Conflict, Forbidden, invalid
from base.ids import new_id
from base.postgres.database import Transaction
from streams.reading.lookups import event_at, head_of
from streams.tables import tenants
from streams.topics import parse_topic
from systems.alerts.addresses import email_address
from systems.alerts.queue import address_changed
from systems.model.context import Context, Edit, editing
from systems.model.lanes import fix_barrier, switch_lanes_if_drained
from systems.model.pending import first_pending
from systems.model.policy import (
    AlertEmails,
    AutoRestart,
    Batch,
    HaltAfter,
    LaneCount,
    LaneKey,
    OnFailure,
    Policy,
    Rate,
    RetryOn,
    Schedule,
    Timeout,
    WarnAfter,
)
from systems.model.scope import Scope
from systems.model.status import System, get_system
from systems.model.stored import StoredWebhook
from systems.model.subscriptions import apply_scope
from systems.model.tables import cursors, systems
from systems.outbound.profiles import check_batching

Name = Annotated[str, Meta(min_length=1, max_length=200)]
Email = Annotated[str, Meta(max_length=254, description="Where alerts go.")]


class NewSystem(Policy, kw_only=True):
    """A system to create. It starts out `stopped`."""

    name: Name
    owner_email: Email
    scope: Scope | None = None


class RetryChanges(Input, kw_only=True):
    """A field that is left out stays as it is."""

    schedule: Schedule | UnsetType = UNSET
    on: RetryOn | UnsetType = UNSET


class SystemChanges(Input, kw_only=True):
    """A field that is left out stays as it is. `batch` is replaced whole."""

    name: Name | UnsetType = UNSET
    owner_email: Email | UnsetType = UNSET
    retry: RetryChanges | UnsetType = UNSET
    timeout_seconds: Timeout | UnsetType = UNSET
    on_failure: OnFailure | UnsetType = UNSET
    halt_after: HaltAfter | UnsetType | None = UNSET
    auto_restart_seconds: AutoRestart | UnsetType | None = UNSET
    batch: Batch | UnsetType | None = UNSET
    max_requests_per_second: Rate | UnsetType | None = UNSET
    lanes: LaneCount | UnsetType = UNSET
    lane_by: LaneKey | UnsetType = UNSET
    alert_emails: AlertEmails | UnsetType = UNSET
    warn_after_seconds: WarnAfter | UnsetType | None = UNSET
    scope: Scope | UnsetType | None = UNSET


async def create_system(context: Context, new: NewSystem) -> System:
    id = new_id("sys")
    policy = Policy(**{name: getattr(new, name) for name in Policy.__struct_fields__})
    policy.alert_emails = _addresses(policy.alert_emails)
    values = {
        "name": _name(new.name),
        "owner_email": email_address(new.owner_email),
        "scope": _scope(new.scope),
    }
    async with context.db.transaction() as tx:
        await _check_limit(tx, context.tenant)
        await tx.run(
            insert(systems).values(
                tenant=context.tenant,
                id=id,
                policy=policy,
                lanes=policy.lanes,
                lane_by=policy.lane_by,
                **values,
            )
        )
        async with editing(context.within(tx), id) as edit:
            await edit.record("created")
        tx.after_commit(partial(context.notifier.send, "system", id))
        return await get_system(context.within(tx), id)


async def _check_limit(tx: Transaction, tenant: str) -> None:
    limit = await tx.value(select(tenants.c.max_systems).where(tenants.c.id == tenant))
    if limit is None:
        return
    # Creations take turns, so that two cannot both have the last place.
    await tx.run("SELECT pg_advisory_xact_lock(hashtext('inorder.systems'), hashtext($1))", tenant)
    if await tx.value(select(func.count()).where(systems.c.tenant == tenant)) >= limit:
        raise Conflict(
            f"This tenant has reached its limit of {limit:,} systems. Delete one, or ask an "
            "operator to raise `limits.systems`.",
            code="too_many_systems",
        )


async def change_system(
    context: Context, id: str, changes: SystemChanges, *, by_owner: bool
) -> System:
    async with editing(context, id) as edit:
        system, given = edit.system, given_fields(changes)
        name = _name(given.pop("name", system.name))
        owner_email = email_address(given.pop("owner_email", system.owner_email))
        scope = _scope(given.pop("scope", system.scope))
        if scope != system.scope:
            if by_owner:
                raise Forbidden(
                    "A system's owner cannot change its `scope`. Ask an operator.", field="scope"
                )
            await _change_scope(edit, scope)
        if changes.alert_emails is not UNSET:
            given["alert_emails"] = _addresses(changes.alert_emails)
        if changes.retry is not UNSET:
            given["retry"] = replace(system.policy.retry, **given_fields(changes.retry))
        policy = replace(system.policy, **given)
        for webhook in system.webhooks:
            check_batching(webhook.profile, policy.batch, "batch")
        restart_at = system.restart_at
        if policy.auto_restart_seconds != system.policy.auto_restart_seconds:
            seconds = policy.auto_restart_seconds if system.state == "halted" else None
            restart_at = system.now + timedelta(seconds=seconds) if seconds else None
        if (policy.retry, policy.timeout_seconds) != (
            system.policy.retry,
            system.policy.timeout_seconds,
        ):
            await end_back_off(edit, system.webhooks)
        await edit.save(
            name=name, owner_email=owner_email, policy=policy, scope=scope, restart_at=restart_at
        )
        before = _settings(system.name, system.owner_email, system.scope, system.policy)
        after = _settings(name, owner_email, scope, policy)
        changed = {
            n: {"from": before[n], "to": new} for n, new in after.items() if new != before[n]
        }
        await edit.record("edited", fields=given_names(changes), changes=changed)
        if "ownerEmail" in changed or "alertEmails" in changed:
            await address_changed(edit)
        was_changing, system.policy = system.changing_lanes, policy
        if system.changing_lanes and not was_changing:
            await fix_barrier(edit)
        await switch_lanes_if_drained(edit, system.sent_through)
        return await get_system(edit.context, id)


async def _change_scope(edit: Edit, scope: Scope | None) -> None:
    system = edit.system
    # A stored cursor can trail far behind, and a wider scope must not reach back to it.
    head = await head_of(edit.tx, system.tenant, hold=True)
    first = await first_pending(edit.tx, system.tenant, system.id)
    passed = head if first is None else first - 1
    await edit.set_cursors(system.webhooks, position=func.greatest(cursors.c.position, passed))
    for cursor in system.cursors:
        cursor.position = max(cursor.position, passed)
        if cursor.failure and scope:
            event = await event_at(edit.tx, system.tenant, cursor.failure.position)
            if event and not scope.selector.accepts(event):
                await edit.set_cursor(cursor, failure=None)
    await apply_scope(edit, scope)


async def delete_system(context: Context, id: str) -> None:
    async with editing(context, id) as edit:
        await edit.save()
        await edit.tx.run(delete(systems).where(edit.own(systems)))


async def end_back_off(edit: Edit, chosen: list[StoredWebhook]) -> None:
    """A fix is tried at once, not when the old wait runs out."""
    for cursor in (cursor for webhook in chosen for cursor in webhook.cursors):
        if cursor.failure and cursor.failure.next_attempt_at:
            failure = replace(cursor.failure, next_attempt_at=edit.system.now)
            await edit.set_cursor(cursor, failure=failure)


def given_fields(changes: Struct) -> dict[str, Any]:
    return {name: value for name, value in asdict(changes).items() if value is not UNSET}


def given_names(changes: Struct) -> list[str]:
    given = given_fields(changes)
    return [field.encode_name for field in fields(changes) if field.name in given]


def _name(text: str) -> str:
    if not text.strip():
        raise invalid("name", "is blank. Give the system a name.")
    return text


def _addresses(given: list[str]) -> list[str]:
    checked = (email_address(each, f"alertEmails[{n}]") for n, each in enumerate(given))
    return list(dict.fromkeys(checked))


def _scope(scope: Scope | None) -> Scope | None:
    if scope is None:
        return None
    parse_topic(scope.topic, "scope.topic")
    return replace(scope, match=scope.match or None)


def _settings(name: str, owner_email: str, scope: Scope | None, policy: Policy) -> dict[str, Any]:
    """As the API names them."""
    return {
        "name": name,
        "ownerEmail": owner_email,
        "scope": to_builtins(scope),
        **to_builtins(policy),
    }

"""What follows a failed request: a retry, a parked event or a halt. And what ends a halt."""

import logging
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial

from base.errors import NotFound
from systems.control import halt, next_restart, park, resume
from systems.delivery.progress import ProgressWriter, record_attempt
from systems.delivery.retry import wait_before_retry
from systems.model import metrics
from systems.model.context import Context, Edit, editing
from systems.model.stored import Failure, StoredSystem, StoredWebhook
from systems.outbound.target import Sent

log = logging.getLogger("inorder")


async def schedule_retries(ledger: ProgressWriter, failed: list[Sent], now: datetime) -> bool:
    """The common case, kept cheap so that failing systems do not slow the healthy ones.

    False if it does not apply: a failure is final, or the system has changed.
    """
    failures = [_failure(sent.target.system, sent.target.webhook, sent, now) for sent in failed]
    if not all(failure.next_attempt_at for failure in failures):
        return False
    for sent, failure in zip(failed, failures, strict=True):
        if not await ledger.retry_later(sent, failure):
            return False
        sent.target.webhook.failure = failure
        sent.target.webhook.failed_through = sent.request.events[-1].position
    return True


async def settle_failures(context: Context, system: StoredSystem, failed: list[Sent]) -> None:
    """One transaction for all that failed together, so they make one halt and one email."""
    with suppress(NotFound):
        async with editing(context, system.id) as edit:
            for sent in failed:
                await record_attempt(edit.tx, sent)
            # After an edit, a stop or a takeover the failure is out of date, and spends nothing.
            # Counting raises the revision too, so repeating this cannot count it twice.
            if edit.system.revision == system.revision:
                await _count(edit, failed)


async def restart_automatically(context: Context, system: StoredSystem) -> None:
    with suppress(NotFound):
        async with editing(context, system.id) as edit:
            blocked = any(webhook.blocked for webhook in edit.system.webhooks)
            if edit.system.revision == system.revision and not blocked:
                await resume(edit, "It was restarted automatically, because its receiver answers.")


async def _count(edit: Edit, failed: list[Sent]) -> None:
    halted = edit.system.state == "halted"
    halts: list[tuple[Failure, int]] = []
    for sent in failed:
        webhook = edit.system.webhook(sent.target.webhook.id)
        webhook.failure = failure = _failure(edit.system, webhook, sent, edit.system.now)
        through = sent.request.events[-1].position
        await edit.set_cursors([webhook], failure=failure, failed_through=through)
        if failure.next_attempt_at or halted:
            continue
        if edit.system.policy.on_failure == "halt":
            halts.append((failure, 0))
        elif in_a_row := await _park(edit, webhook, sent):
            halts.append((failure, in_a_row))
    if halts:
        await halt(edit, *halts[0])
        edit.tx.after_commit(partial(_note_halt, edit.system, halts[0][0]))
    else:
        await edit.save(restart_at=next_restart(edit) if halted else None)


async def _park(edit: Edit, webhook: StoredWebhook, sent: Sent) -> int | None:
    """Returns the number parked in a row, if that halts the system."""
    await park(edit, webhook, sent.request.events, "failed")
    in_a_row = min(webhook.parked_in_a_row + len(sent.request.events), 2**30)
    limit = edit.system.policy.halt_after
    halts = limit is not None and in_a_row >= limit
    await edit.set_cursors(
        [webhook],
        position=sent.request.events[-1].position,
        parked_in_a_row=in_a_row,
        failure=webhook.failure if halts else None,
    )
    return in_a_row if halts else None


def _failure(system: StoredSystem, webhook: StoredWebhook, sent: Sent, now: datetime) -> Failure:
    wait = None
    if system.state == "running":
        wait = wait_before_retry(system.policy.retry, sent.response, sent.request.attempt, now)
    return Failure(
        webhook_id=webhook.id,
        event_id=sent.request.events[0].id,
        position=sent.request.events[0].position,
        attempts=sent.request.attempt,
        status=sent.response.status,
        error=sent.response.error or "",
        since=webhook.failure.since if webhook.failure else now,
        next_attempt_at=None if wait is None else now + timedelta(seconds=wait),
    )


def _note_halt(system: StoredSystem, failure: Failure) -> None:
    metrics.halts.inc()
    log.warning("System %s halted at position %d: %s", system.id, failure.position, failure.error)

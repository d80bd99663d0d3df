"""What follows a failed request: a retry, a warning, a parked event or a halt. And what ends a
halt."""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial

from base.errors import NotFound
from systems.alerts.queue import queue_warning
from systems.control import halt, next_restart, park, resume
from systems.delivery.loaded import LoadedSystem
from systems.delivery.progress import Outcome, record_attempt, revision_of
from systems.delivery.retry import wait_before_retry
from systems.model import metrics
from systems.model.context import Edit, editing
from systems.model.stored import Cursor, Failure, StoredSystem
from systems.outbound.target import Sent

log = logging.getLogger("inorder")


async def settle_failures(loaded: LoadedSystem, failed: list[Outcome]) -> None:
    """Records the failures of one round, in the database and in their cursors."""
    failures = [(each, _failure(loaded.system, each, loaded.timing.now)) for each in failed]
    for _, failure in failures:
        loaded.timing.failed(failure)
    if not await loaded.persist(_schedule_retries, loaded, failures):
        await loaded.persist(_settle_in_an_edit, loaded, failures)


async def restart_automatically(loaded: LoadedSystem) -> None:
    if not loaded.current or any(cursor.blocked for cursor in loaded.system.cursors):
        return
    with suppress(NotFound):
        async with editing(loaded.context, loaded.system.id) as edit:
            if revision_of(edit.system) == revision_of(loaded.system):
                await resume(edit, "It was restarted automatically, because its receiver responds.")
    loaded.outdate()


class FailureWarning:
    """Queues the alert of `warnAfterSeconds` on time, also while a request hangs."""

    def __init__(self, loaded: LoadedSystem) -> None:
        self._loaded = loaded
        self._task: asyncio.Task[None] | None = None
        self._warned_of: Failure | None = None

    def watch(self, cursors: Iterable[Cursor]) -> None:
        system = self._loaded.system
        wanted = system.policy.warn_after_seconds and system.state == "running"
        if wanted and not self._task and any(cursor.blocked for cursor in cursors):
            self._task = self._loaded.spawn(self._run(system.policy.warn_after_seconds or 0))

    async def _run(self, seconds: float) -> None:
        loaded = self._loaded
        try:
            while loaded.current and (failure := self._oldest()):
                if self._warned_of and self._warned_of.since == failure.since:
                    return
                wait = loaded.timing.until(failure.since) + seconds
                if wait > 0:  # In steps, so that the task ends soon after the failure does.
                    await asyncio.wait([loaded.outdated], timeout=min(wait, 1))
                    continue
                with suppress(NotFound):
                    async with editing(loaded.context, loaded.system.id) as edit:
                        if revision_of(edit.system) == revision_of(loaded.system):
                            await queue_warning(edit, failure)
                self._warned_of = failure
        finally:
            self._task = None

    def _oldest(self) -> Failure | None:
        failures = (c.failure for c in self._loaded.system.cursors if c.failure and c.blocked)
        return min(failures, key=lambda failure: failure.since, default=None)


async def _schedule_retries(loaded: LoadedSystem, failures: list[tuple[Outcome, Failure]]) -> bool:
    """The common case, kept cheap so that failing systems do not slow the healthy ones.

    False if it does not apply: a failure is final, or the system has changed.
    """
    if not all(failure.next_attempt_at for _, failure in failures):
        return False
    for (cursor, sent), failure in failures:
        if not await loaded.services.progress.retry_later(cursor, sent, failure):
            return False
    return True


async def _settle_in_an_edit(loaded: LoadedSystem, failures: list[tuple[Outcome, Failure]]) -> None:
    """One transaction for all that failed together, so they make one halt and one email."""
    system, counted = loaded.system, None
    with suppress(NotFound):
        async with editing(loaded.context, system.id) as edit:
            for outcome, _ in failures:
                await record_attempt(edit.tx, outcome.sent)
            # After an edit, a stop or a takeover a failure is out of date, and spends nothing.
            changes = revision_of(edit.system) - revision_of(system)
            just_halted = (changes, system.state, edit.system.state) == (1, "running", "halted")
            if changes == 0:
                counted = None if await _count(edit, failures) else edit.system
            elif just_halted and system.policy.on_failure == "halt":
                # By another lane, whose failure may be a later one.
                for outcome, failure in failures:
                    await _store(edit, outcome, failure)
    if counted is None:
        loaded.outdate()
        return
    for (cursor, sent), _ in failures:
        stored = counted.webhook(cursor.webhook_id).cursors[cursor.lane]
        sent.target.webhook.cursors[cursor.lane] = stored


async def _count(edit: Edit, failures: list[tuple[Outcome, Failure]]) -> bool:
    """Returns whether the system has changed. Parking does not change it, so other lanes go on."""
    halted = edit.system.state == "halted"
    halts: list[tuple[Failure, int]] = []
    for outcome, failure in failures:
        cursor = await _store(edit, outcome, failure)
        if cursor is None or failure.next_attempt_at or halted:
            continue
        if edit.system.policy.on_failure == "halt":
            halts.append((failure, 0))
        elif in_a_row := await _park(edit, cursor, outcome.sent):
            halts.append((failure, in_a_row))
    if halts:
        await halt(edit, *halts[0])
        edit.tx.after_commit(partial(_note_halt, edit.system, halts[0][0]))
    elif halted:
        await edit.save(restart_at=next_restart(edit))
    return halted or bool(halts)


async def _store(edit: Edit, outcome: Outcome, failure: Failure) -> Cursor | None:
    """None if the cursor has passed the events: this write is a repeat, and they were parked."""
    cursor = edit.system.webhook(outcome.cursor.webhook_id).cursors[outcome.cursor.lane]
    if cursor.position >= failure.position:
        return None
    through = outcome.sent.request.events[-1].position
    await edit.set_cursor(cursor, failure=failure, failed_through=through)
    return cursor


async def _park(edit: Edit, cursor: Cursor, sent: Sent) -> int | None:
    """Returns the number that its lane has parked in a row, if that halts the system."""
    events = sent.request.events
    await park(edit, cursor, events, "failed")
    in_a_row = min(cursor.parked_in_a_row + len(events), 2**30)
    limit = edit.system.policy.halt_after
    halts = limit is not None and in_a_row >= limit
    await edit.set_cursor(
        cursor,
        position=events[-1].position,
        parked_in_a_row=in_a_row,
        failure=cursor.failure if halts else None,
    )
    return in_a_row if halts else None


def _failure(system: StoredSystem, outcome: Outcome, now: datetime) -> Failure:
    cursor, request, response = outcome.cursor, outcome.sent.request, outcome.sent.response
    wait = None
    if system.state == "running":
        wait = wait_before_retry(system.policy.retry, response, request.attempt, now)
    asked_to_pause = response.status == 429 or response.retry_after is not None
    return Failure(
        webhook_id=cursor.webhook_id,
        event_id=request.events[0].id,
        position=request.events[0].position,
        attempts=request.attempt,
        status=response.status,
        error=response.error or "",
        since=cursor.failure.since if cursor.failure else now,
        next_attempt_at=None if wait is None else now + timedelta(seconds=wait),
        lane=request.lane,
        pauses_all_lanes=asked_to_pause and system.lanes > 1,
    )


def _note_halt(system: StoredSystem, failure: Failure) -> None:
    metrics.halts.inc()
    log.warning("System %s halted at position %d: %s", system.id, failure.position, failure.error)

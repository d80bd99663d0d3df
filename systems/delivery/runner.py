"""Delivers one system's events. It has a task only while there is something to do.

Two rules give the guarantees. Progress is committed before the next request leaves. And a request
leaves only straight after a statement which showed that the system is as it was loaded.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from base.errors import Unavailable
from base.health import Health, Signal
from streams.events import Event
from streams.reading.lookups import event_at
from streams.reading.watcher import Watcher
from systems.delivery.backlog import Backlog, Round
from systems.delivery.failures import restart_automatically, schedule_retries, settle_failures
from systems.delivery.lease import Lease
from systems.delivery.progress import ProgressWriter, record_attempt
from systems.delivery.replays import finish_replay, next_replay
from systems.delivery.timing import Timing
from systems.model.context import Context
from systems.model.policy import Batch
from systems.model.records import Kind
from systems.model.stored import StoredSystem
from systems.outbound.sender import OwnFault, Sender
from systems.outbound.target import Request, Sent, Target

T = TypeVar("T")
# Seconds until there is more to do. None: not until something happens.
Wait = float | None

_ALL_PAGES_BYTES = 64 << 20
_PAGE_BYTES = (16 << 10, 2 << 20)
# A cursor that has fallen this far behind, over events that it does not match, is written.
_ADVANCE_EVERY = 1000
_FAULT_SECONDS = 0.5
_LEASE_CHECK_SECONDS = 0.1
_UNLIMITED = 1000


@dataclass
class Crew:
    """What the runners of one worker share."""

    context: Context
    ledger: ProgressWriter
    lease: Lease
    sender: Sender
    watcher: Watcher
    health: Health
    on_retired: Callable[["Runner"], None]
    busy: int = 0

    @property
    def page_bytes(self) -> int:
        return min(max(_ALL_PAGES_BYTES // self.busy, _PAGE_BYTES[0]), _PAGE_BYTES[1])


class Runner:
    _system: StoredSystem

    def __init__(self, crew: Crew, tenant: str, id: str, slot: int) -> None:
        self.tenant, self.id, self.slot = tenant, id, slot
        self._crew = crew
        self._task: asyncio.Task[None] | None = None
        self._signal = Signal()
        self._retiring = False
        self._stale = True
        self._confirmed = False
        self._timing = Timing()
        self._batch: Batch | None = None
        self._targets: list[Target] = []
        self._backlog: Backlog | None = None
        self._unsubscribe: Callable[[], None] | None = None
        self._under_way = 0
        self._max_events = _UNLIMITED
        self._replay_failed = False

    def changed(self) -> None:
        self._stale = True
        self._rouse()

    def retire(self) -> None:
        """Ends once the requests under way are answered and recorded."""
        self._retiring = True
        self._rouse()

    def abandon(self) -> None:
        self.retire()
        if self._task:
            self._task.cancel()

    def interrupt(self) -> None:
        """Ends requests that outlive the lease, before another worker can overtake them."""
        if self._under_way and self._task:
            self._stale = True
            self._task.cancel()

    def _wake(self) -> None:
        if self._backlog:
            self._backlog.wake()
        if self._task is None or self._timing.gathering:
            self._rouse()

    def _rouse(self) -> None:
        if self._task:
            self._signal.set()
        else:
            self._crew.busy += 1
            self._task = asyncio.create_task(self._run())
            self._task.add_done_callback(self._ended)

    def _ended(self, _: object) -> None:
        self._task = None
        self._crew.busy -= 1
        if self._retiring:
            self._drop()
            self._crew.health.recover("delivery", self.id)
            self._crew.on_retired(self)
        elif self._stale or (self._backlog and not self._backlog.at_head):
            self._rouse()

    async def _run(self) -> None:
        health = self._crew.health
        while not self._retiring:
            try:
                wait = await self._step()
                health.recover("delivery", self.id)
            except Exception as error:  # Ours, so it spends no retry and halts nothing.
                health.fail("delivery", error, self.id)
                self._stale, wait = True, _FAULT_SECONDS
            if wait is None or wait > 0:
                self._confirmed = False
                if wait is None:
                    return
                await self._signal.wait(wait)

    async def _step(self) -> Wait:
        if self._stale and not await self._load():
            self._retiring = True
            return None
        system = self._system
        if system.state == "stopped" or (system.state == "halted" and not system.restart_at):
            return None
        if (wait := self._timing.pause()) > 0:
            return wait
        replaying = system.has_replays and system.state == "running"
        if replaying and not self._replay_failed:
            return await self._replay()
        # After a failed replay the ordinary events get a turn, so that replays cannot starve them.
        self._replay_failed = False
        more = await self._deliver()
        return 0 if replaying else more

    async def _load(self) -> bool:
        crew = self._crew
        self._stale = False
        self._drop()
        system = await crew.ledger.load(self.tenant, self.id, crew.lease.worker_id)
        if system is None:
            return False
        if system.policy.batch != self._batch:
            self._batch, self._max_events = system.policy.batch, _UNLIMITED
        self._system, self._confirmed = system, True
        self._timing.loaded(system)
        if system.webhooks and (system.state == "running" or system.restart_at):
            self._targets = [Target(system, each, crew.context.vault) for each in system.webhooks]
            self._backlog = Backlog(crew.context.db, system, self._targets)
            parts = self._backlog.sieve.parts
            self._unsubscribe = crew.watcher.subscribe(self.tenant, parts, self._wake)
        return True

    def _drop(self) -> None:
        if self._unsubscribe:
            self._unsubscribe()
        self._targets, self._backlog, self._unsubscribe = [], None, None

    async def _deliver(self) -> Wait:
        backlog, timing = self._backlog, self._timing
        if backlog is None:
            return await self._rest()
        round = backlog.next_round(self._max_events)
        if len(round.requests) < len(self._targets):
            await self._advance(backlog.clear_through, round)
        if not round.full and not backlog.at_head:
            self._confirmed |= await backlog.read(self._crew.page_bytes)
            self._stale |= backlog.outdated
            return 0
        if not round.requests:
            return await self._rest()
        if not round.full and (wait := timing.gather()) > 0:
            return wait
        due = [each for each in round.requests.items() if timing.back_off(each[0]) <= 0]
        if not due:
            if (wait := min(map(timing.back_off, round.requests))) > 1:
                backlog.release()
            return wait
        if self._system.policy.max_requests_per_second:
            del due[1:]
        if (again := await self._hindered()) is not None:
            return again
        timing.gathered()
        if self._batch:
            backlog.read_ahead(self._crew.page_bytes)
        await self._send_round(backlog, due)
        return 0

    async def _rest(self) -> Wait:
        """Nothing is owed. A halt with no failure left has nothing to prove by sending."""
        self._max_events = _UNLIMITED
        if self._system.state == "halted" and self._system.failure is None:
            await restart_automatically(self._context, self._system)
        return None

    async def _send_round(self, backlog: Backlog, due: list[tuple[Target, list[Event]]]) -> None:
        if len(due) > 1:
            await self._send_together(backlog, due)
        elif failed := await self._send(backlog, *due[0]):
            await self._settle([failed])
        if self._system.state == "halted" and not self._stale:
            await restart_automatically(self._context, self._system)

    async def _send_together(self, backlog: Backlog, due: list[tuple[Target, list[Event]]]) -> None:
        """A fault of ours in one request must not lose the answers to the others."""
        sending = (self._send(backlog, target, events) for target, events in due)
        outcomes = await asyncio.gather(*sending, return_exceptions=True)
        if failed := [each for each in outcomes if isinstance(each, Sent)]:
            await self._settle(failed)
        for outcome in outcomes:
            if isinstance(outcome, BaseException):
                raise outcome

    async def _settle(self, failed: list[Sent]) -> None:
        self._confirmed = False
        retry = partial(schedule_retries, self._crew.ledger, failed, self._timing.now)
        if not await self._persist(retry):
            await self._persist(partial(settle_failures, self._context, self._system, failed))
            self._stale = True

    async def _send(self, backlog: Backlog, target: Target, events: list[Event]) -> Sent | None:
        """Returns the request if it failed."""
        sent = await self._request(target, events, "delivery")
        if sent.response.accepted:
            self._confirm(await self._persist(partial(self._crew.ledger.accept, sent)))
            webhook = target.webhook
            webhook.position = webhook.accepted = events[-1].position
            webhook.failure = None
            backlog.passed(target, len(events))
        elif sent.response.status == 413 and len(events) > 1:
            self._max_events, self._confirmed = min(self._max_events, len(events) // 2), False
            await record_attempt(self._crew.context.db, sent)
        else:
            return sent
        return None

    async def _replay(self) -> Wait:
        db = self._crew.context.db
        replay = await next_replay(db, self._system)
        if replay is None:
            self._system.has_replays = False
            return 0
        event = await event_at(db, self.tenant, replay["position"])
        self._confirmed = False
        if (again := await self._hindered()) is not None:
            return again
        sent = None
        for target in self._targets:
            if event and target.webhook.id == replay["webhook_id"]:
                sent = await self._request(target, [event], "replay")
                self._replay_failed = not sent.response.accepted
        self._confirmed = False
        await self._persist(partial(finish_replay, db, replay, sent))
        return 0

    async def _request(self, target: Target, events: list[Event], kind: Kind) -> Sent:
        if not self._crew.lease.valid:  # A request in a task of its own starts a little later.
            raise OwnFault("The lease ran out before a request left")
        self._timing.sending()
        self._under_way += 1
        try:
            webhook = target.webhook
            failure = webhook.failure if kind == "delivery" and webhook.blocked else None
            attempt = failure.attempts + 1 if failure else 1
            request = Request(events, target.body(events), kind, attempt, None, webhook.accepted)
            return await target.send(self._crew.sender, request)
        finally:
            self._under_way -= 1

    async def _hindered(self) -> float | None:
        """None if a request may leave now, or else the seconds until it is worth asking again."""
        if not self._confirmed:
            self._confirm(await self._crew.ledger.revision(self._system))
        if self._stale or self._retiring:
            return 0
        return None if self._crew.lease.valid else _LEASE_CHECK_SECONDS

    def _confirm(self, revision: int | None) -> None:
        self._confirmed = True
        self._stale |= revision != self._system.revision

    async def _persist(self, write: Callable[[], Awaitable[T]]) -> T:
        """Outlasts a database outage, so that an answered request is not sent again."""
        while True:
            try:
                return await write()
            except Unavailable as error:
                self._crew.health.fail("delivery", error, self.id)
                await asyncio.sleep(_FAULT_SECONDS)

    async def _advance(self, position: int, round: Round) -> None:
        behind = [
            target
            for target in self._targets
            if position - target.webhook.position >= _ADVANCE_EVERY and target not in round.requests
        ]
        if behind and not self._stale:
            self._confirmed = False
            await self._crew.ledger.advance(behind, position)
            for target in behind:
                target.webhook.position = position

    @property
    def _context(self) -> Context:
        return self._crew.context.of(self.tenant)

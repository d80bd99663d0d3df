"""A lane's loop: take the next round of requests, send it, and commit its progress.

Two rules give the guarantees. Progress is committed before the lane's next request leaves. And a
request leaves only straight after a statement which showed that the system is as it was loaded.
"""

import asyncio
import time
from collections.abc import Callable

from base.health import Signal
from streams.events import Event
from systems.delivery.failures import FailureWarning, restart_automatically, settle_failures
from systems.delivery.loaded import LoadedSystem
from systems.delivery.progress import Outcome, record_attempt
from systems.delivery.queue import LaneQueue, Round
from systems.delivery.reader import Reader
from systems.delivery.replays import finish_replay, next_replay
from systems.delivery.requests import Requests
from systems.delivery.services import FAULT_SECONDS
from systems.outbound.faults import NoDescriptor, OwnFault
from systems.outbound.target import Target

# Seconds until there is more to do. None: not until the lane is woken.
Wait = float | None

_UNLIMITED = 1000


class Lane:
    """It has a task only while it has something to do."""

    def __init__(
        self,
        loaded: LoadedSystem,
        reader: Reader,
        queue: LaneQueue,
        warning: FailureWarning,
        pass_replays_to: Callable[[int], None],
    ) -> None:
        self._loaded, self._reader, self._queue = loaded, reader, queue
        self._warning, self._pass_replays_to = warning, pass_replays_to
        self.requests = Requests(loaded, queue.lane)
        self.task: asyncio.Task[None] | None = None
        self._signal = Signal()
        self._max_events = _UNLIMITED
        self._just_read = False
        self._gathering_since: float | None = None
        self._turn_at: float | None = None
        # Replays go one at a time, so one lane looks after the system's.
        self.has_replays = False
        self._replay_failed = False

    def start(self, earlier: "Lane | None") -> None:
        """`earlier` is this lane as it was before the system was loaded again, if it was busy."""
        if earlier:
            self.task = self._loaded.spawn(self._run(earlier))
        else:
            self._queue.start()
            self._reader.ask(self._queue, self._events_came)

    def wake(self) -> None:
        if self.task:
            self._signal.set()
        elif self._loaded.current:
            self.task = self._loaded.spawn(self._run())

    async def _run(self, earlier: "Lane | None" = None) -> None:
        loaded = self._loaded
        try:
            if earlier:
                await self._follow(earlier)
            while loaded.current:
                try:
                    wait = await (
                        self._replay_then_deliver() if self.has_replays else self._deliver()
                    )
                except NoDescriptor:  # Other receivers hang. The sender has waited already.
                    wait = 0
                except OwnFault as error:
                    loaded.report(error)
                    wait = FAULT_SECONDS
                if wait is None:
                    return
                if wait > 0:
                    await self._signal.wait(wait)
        finally:
            self.task = None

    async def _deliver(self) -> Wait:
        round = self._queue.next_round(self._max_events)
        if not round.full and (wait := self._wait_for_events(round)) != 0:
            return wait
        if self._loaded.system.state == "halted" and not self._may_probe():
            return None
        due = [each for each in round.requests.items() if self._back_off(*each) <= 0]
        if not due:
            return self._hold(round)
        if (wait := self._wait_for_turn()) > 0:
            return wait
        if self._loaded.system.policy.max_requests_per_second:
            del due[1:]
        self._just_read, self._gathering_since = False, None
        self._reader.sending(self._queue)
        await self._send_round(due)
        if self._loaded.system.state == "halted":
            await restart_automatically(self._loaded)
        return 0

    async def _send_round(self, due: list[tuple[Target, list[Event]]]) -> None:
        outcomes: list[Outcome | BaseException | None]
        if len(due) == 1:
            outcomes = [await self._send(*due[0])]
        else:  # An exception in one request must not lose the responses to the others.
            sending = (self._send(target, events) for target, events in due)
            outcomes = await asyncio.gather(*sending, return_exceptions=True)
        if any(outcomes):
            if failed := [each for each in outcomes if isinstance(each, Outcome)]:
                await self._settle(failed)
            for outcome in outcomes:
                if isinstance(outcome, BaseException):
                    raise outcome

    async def _send(self, target: Target, events: list[Event]) -> Outcome | None:
        """Returns the request if it failed."""
        loaded, cursor = self._loaded, self._queue.cursor(target)
        sent = await self.requests.send(target, events, "delivery", cursor)
        if sent is None:
            return None
        if sent.response.accepted:
            loaded.saw(await loaded.persist(loaded.services.progress.accept, cursor, sent))
            self._queue.passed(target)
        elif sent.response.status == 413 and len(events) > 1:
            self._max_events = min(self._max_events, len(events) // 2)
            await record_attempt(loaded.context.db, sent)
        else:
            return Outcome(cursor, sent)
        loaded.recovered()
        return None

    async def _settle(self, failed: list[Outcome]) -> None:
        await settle_failures(self._loaded, failed)
        self._loaded.recovered()
        for outcome in failed:
            self._queue.passed(outcome.sent.target)  # Its events, if they were parked.
        self._warning.watch(self._queue.cursors)

    def _wait_for_events(self, round: Round) -> Wait:
        """Zero if a batch that is not full should leave as it is."""
        reader, batch = self._reader, self._loaded.system.policy.batch
        wait: Wait = None
        if not round.requests:
            self._max_events = _UNLIMITED
        elif batch and reader.at_head(self._queue) and (self._just_read or not reader.news):
            now = time.monotonic()
            self._gathering_since = self._gathering_since or now
            wait = max(self._gathering_since + batch.max_wait_ms / 1000 - now, 0)
        if wait != 0:
            self._turn_at = None
            reader.ask(self._queue, self._events_came)
        return wait

    def _events_came(self) -> None:
        self._just_read = True
        self.wake()

    def _may_probe(self) -> bool:
        """While a halted system tries again, the lanes that have failed go alone."""
        mine, all = self._queue.cursors, self._loaded.system.cursors
        return any(cursor.blocked for cursor in mine) or not any(cursor.blocked for cursor in all)

    def _back_off(self, target: Target, events: list[Event]) -> float:
        failure = self._queue.cursor(target).failure
        if not failure or failure.position < events[0].position:
            return 0
        running = self._loaded.system.state == "running"
        return self._loaded.timing.until(failure.next_attempt_at) if running else 0

    def _hold(self, round: Round) -> float:
        wait = min(self._back_off(*each) for each in round.requests.items())
        if wait > 1:
            self._queue.shrink(max(events[-1].position for events in round.requests.values()))
        return wait

    def _wait_for_turn(self) -> float:
        """The pause and the pace, which all lanes share."""
        timing, rate = self._loaded.timing, self._loaded.system.policy.max_requests_per_second
        wait = timing.pause()
        if wait <= 0 and rate:
            self._turn_at = self._turn_at or timing.take_turn(rate)
            if (wait := self._turn_at - time.monotonic()) > 0:
                return wait
        self._turn_at = None
        return wait

    async def _replay_then_deliver(self) -> Wait:
        if self._replay_failed:
            # The ordinary events get a turn, so that replays cannot starve them.
            self._replay_failed = False
            await self._deliver()
            return 0
        loaded = self._loaded
        replay = await next_replay(loaded, self._reader.targets)
        if replay is None or replay.lane != self._queue.lane:
            self.has_replays = False
            if replay:
                self._pass_replays_to(replay.lane)
            return 0
        if (wait := self._wait_for_turn()) > 0:
            return wait
        if sent := await self.requests.send(replay.target, [replay.event], "replay"):
            self._replay_failed = not sent.response.accepted
            await loaded.persist(finish_replay, loaded.context.db, replay.row, sent)
            loaded.recovered()
        return 0

    async def _follow(self, earlier: "Lane") -> None:
        """Other lanes need not wait for this one's last request to be recorded."""
        loaded = self._loaded
        if earlier.task:
            await asyncio.wait([earlier.task])
        if loaded.current and await loaded.services.progress.load_lane(
            loaded.system, self._queue.lane
        ):
            self._queue.start()
        else:
            loaded.outdate()

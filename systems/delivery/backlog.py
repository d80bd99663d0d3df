"""The events that a system owes, read a page ahead and cut into rounds of requests."""

import asyncio
from bisect import bisect_right
from collections import deque
from collections.abc import Coroutine
from itertools import accumulate, islice
from operator import attrgetter
from typing import Any

import msgspec

from base.postgres.database import Session
from streams.events import Event
from streams.reading.scanner import Scanned, Scanner
from streams.topics import TopicFilter, accepted
from systems.delivery.progress import revision_witness
from systems.model.policy import Batch
from systems.model.stored import StoredSystem
from systems.outbound.target import Target

_PAGE_EVENTS = 1000
_FRAME_BYTES = len(b'{"events":}')
_json = msgspec.json.Encoder().encode
_position = attrgetter("position")


class Round(msgspec.Struct):
    """Requests that may be under way together. All must pass before the next round begins."""

    requests: dict[Target, list[Event]]
    # No later event could join it.
    full: bool


class Backlog:
    def __init__(self, db: Session, system: StoredSystem, targets: list[Target]) -> None:
        selectors = [each for target in targets for each in target.selectors]
        self.sieve = TopicFilter.of(selectors)
        self._sieve_is_exact = len(selectors) == 1
        self._scanner = Scanner(db, system.tenant, self.sieve, revision_witness(system.id))
        self._revision = system.revision
        self._batch = system.policy.batch
        size = self._batch.max_events if self._batch else 1
        self._page_events = size * (_PAGE_EVENTS // size)
        self._queues: dict[Target, deque[Event]] = {target: deque() for target in targets}
        self._scanned = min(target.webhook.position for target in targets)
        self._more = True
        self._ahead: asyncio.Task[Scanned] | None = None
        # True once a read has shown that the system is no longer as it was loaded.
        self.outdated = False

    @property
    def at_head(self) -> bool:
        return not self._more and self._ahead is None

    @property
    def clear_through(self) -> int:
        """Nothing up to this position is owed."""
        firsts = [queue[0].position - 1 for queue in self._queues.values() if queue]
        return min(firsts) if firsts else self._scanned

    def wake(self) -> None:
        self._more = True

    async def read(self, max_bytes: int) -> bool:
        """Takes in the next page. False if it was read earlier, and so says nothing about now."""
        ahead, self._ahead = self._ahead, None
        page = await (ahead or self._scan(max_bytes))
        self._scanned = page.through
        self._more |= page.through < page.head
        self.outdated |= page.witness != self._revision
        for target, queue in self._queues.items():
            queue.extend(self._owed(target, page.events))
        return ahead is None

    def read_ahead(self, max_bytes: int) -> None:
        """Lets the database fetch the next page while batches are under way."""
        if self._more and self._ahead is None:
            self._ahead = asyncio.create_task(self._scan(max_bytes))
            self._ahead.add_done_callback(_overlook_failure)

    def release(self) -> None:
        """Gives the pages back before a long wait. They are read again afterwards."""
        self._scanned, self._more, self._ahead = self.clear_through, True, None
        for queue in self._queues.values():
            queue.clear()

    def passed(self, target: Target, count: int) -> None:
        queue = self._queues[target]
        for _ in range(count):
            queue.popleft()

    def next_round(self, max_events: int) -> Round:
        if self._batch is None and len(self._queues) == 1:  # The hottest case, kept short.
            [(target, queue)] = self._queues.items()
            return Round({target: [queue[0]]}, True) if queue else Round({}, False)
        owing = {target: queue for target, queue in self._queues.items() if queue}
        if not owing:
            return Round({}, False)
        if self._batch:
            return self._batches(owing, min(max_events, self._batch.max_events), self._batch)
        first = self.clear_through + 1
        return Round(
            {t: [queue[0]] for t, queue in owing.items() if queue[0].position == first}, True
        )

    def _scan(self, max_bytes: int) -> Coroutine[Any, Any, Scanned]:
        self._more = False  # Before the read, so that a wake-up during it is not lost.
        return self._scanner.read(self._scanned, self._page_events, max_bytes)

    def _owed(self, target: Target, events: list[Event]) -> list[Event]:
        position, skipped = target.webhook.position, target.webhook.skipped
        events = events[bisect_right(events, position, key=_position) :]
        if skipped:
            events = [event for event in events if event.position not in skipped]
        if not self._sieve_is_exact:
            events = [event for event in events if accepted(target.selectors, event)]
        return events

    def _batches(self, owing: dict[Target, deque[Event]], max_events: int, batch: Batch) -> Round:
        """The round ends where the first of its batches is full."""
        requests = {target: list(islice(queue, max_events)) for target, queue in owing.items()}
        ends = [_full_at(events, max_events, batch.max_bytes) for events in requests.values()]
        ends.append(self._end_of_begun_round())
        end = min((each for each in ends if each is not None), default=None)
        if end is None:
            return Round(requests, False)
        for events in requests.values():
            del events[bisect_right(events, end, key=_position) :]
        return Round({t: events for t, events in requests.items() if events}, end <= self._scanned)

    def _end_of_begun_round(self) -> int | None:
        """A round that was begun ends where it ended then.

        So a failed batch is retried as it was, and a webhook that has accepted its part gets no
        more until the others have theirs.
        """
        webhooks = [target.webhook for target in self._queues]
        end = max(max(w.failed_through, min(w.accepted, w.position)) for w in webhooks)
        return end if end > self.clear_through else None


def _full_at(events: list[Event], max_events: int, max_bytes: int) -> int | None:
    """The position with which a batch of these events is full, or None if it has room for more."""
    if _FRAME_BYTES + len(_json(events)) < max_bytes:
        return events[-1].position if len(events) == max_events else None
    # With the opening bracket, and after each event a comma or the closing bracket.
    sizes = list(accumulate(len(_json(event)) + 1 for event in events))
    return events[max(0, bisect_right(sizes, max_bytes - _FRAME_BYTES - 1) - 1)].position


def _overlook_failure(task: asyncio.Task[Scanned]) -> None:
    """`read` raises it if the page is wanted. If the page never is, it does not matter."""
    if not task.cancelled():
        task.exception()

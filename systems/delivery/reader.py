"""Reads the log for all the lanes of a system, with bounded memory.

Each page goes to every lane that has room for it. A lane that has none keeps its place, so it
falls behind the others without holding them up, and a later read begins at that place.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable

from base.postgres.database import MAX_BIGINT
from streams.events import Event
from streams.reading.scanner import ForDelivery, Scanned, Scanner
from streams.topics import TopicFilter
from systems.delivery.loaded import LoadedSystem
from systems.delivery.progress import revision_query
from systems.delivery.queue import LaneQueue
from systems.outbound.target import Target

_PAGE_EVENTS = 1000
_PAGE_BYTES = 2 << 20


class Reader:
    def __init__(self, loaded: LoadedSystem, targets: list[Target]) -> None:
        system, services = loaded.system, loaded.services
        self._loaded, self.targets = loaded, targets
        topics = TopicFilter.of([each for target in targets for each in target.selectors])
        self._scanner = Scanner(loaded.context.db, system.tenant, topics, revision_query(system))
        batch = system.policy.batch
        self.queues = [
            LaneQueue(lane, targets, batch, services.queue_memory)
            for lane in range(system.lanes if targets else 0)
        ]
        self._request_events = batch.max_events if batch else 1
        self._page_events = _PAGE_EVENTS
        # A cursor that is this far behind, over events that are not its own, is written.
        self._trailing = 1000 + 16 * (system.lanes - 1)
        # The lanes that cannot go on without more events, and how to wake each.
        self._waiting: dict[LaneQueue, Callable[[], None]] = {}
        self._head = system.head if loaded.barrier is None else loaded.barrier
        # Events may have been appended above `_head`.
        self.news = loaded.barrier is None
        self._task: asyncio.Task[None] | None = None
        self._unsubscribe = services.watcher.subscribe(system.tenant, topics.parts, self._appended)

    def close(self) -> None:
        self._unsubscribe()
        for queue in self.queues:
            queue.shrink(0)

    def at_head(self, queue: LaneQueue) -> bool:
        """As far as the last read knew."""
        return queue.scanned >= self._head

    @property
    def drained(self) -> bool:
        return all(queue.empty and self.at_head(queue) for queue in self.queues)

    def ask(self, queue: LaneQueue, wake: Callable[[], None]) -> None:
        """Calls `wake` after the next read that leaves the lane with events."""
        self._waiting[queue] = wake
        if self.news or not self.at_head(queue) or queue.trailing(self._trailing):
            self._start()

    def sending(self, queue: LaneQueue) -> None:
        """The next events are read while a lane's requests are under way."""
        self._waiting.pop(queue, None)
        queue.open = True
        if not self._task and not self.at_head(queue) and queue.weight < self._share() // 2:
            self._start()

    def _appended(self) -> None:
        self.news = self._loaded.barrier is None
        if self.news and self._waiting:
            self._start()

    def _start(self) -> None:
        if not self._task and self._loaded.current:
            self._task = self._loaded.spawn(self._run())

    def _share(self) -> int:
        return self._loaded.services.queue_memory.lane_share(len(self.queues))

    async def _run(self) -> None:
        try:
            while self._loaded.current:
                if (after := self._next_start()) is not None:
                    await self._read(after)
                if not await self._advance() and after is None:
                    return
        finally:
            self._task = None

    def _next_start(self) -> int | None:
        """The place of the lowest lane that needs events, so that lanes come together again."""
        low, places = self._share() // 2, []
        for queue in self.queues:
            behind = queue.scanned < self._head
            if queue in self._waiting:
                if behind or self.news:
                    places.append(queue.scanned)
            elif behind and queue.open and queue.weight < low:
                places.append(queue.scanned)
        return min(places, default=None)

    async def _read(self, after: int) -> None:
        loaded, share = self._loaded, self._share()
        takers = [
            queue
            for queue in self.queues
            if queue.scanned >= after
            and (queue in self._waiting or (queue.open and queue.weight < share * 0.9))
        ]
        places = {queue: queue.scanned for queue in takers}
        room = sum(max(share - queue.weight, 0) for queue in takers)
        purpose = ForDelivery(self._request_events, lane_by=loaded.system.lane_by)
        if any(places.get(queue) != after for queue in self.queues):
            purpose = purpose._replace(lanes_after=[places.get(q, MAX_BIGINT) for q in self.queues])
        self.news = False  # Before the read, so that an event appended during it is not missed.
        page = await self._scanner.read(after, self._page_events, min(room, _PAGE_BYTES), purpose)
        loaded.saw(page.extra)
        if loaded.current:
            self._hand_out(page, places, share)

    def _hand_out(self, page: Scanned, places: dict[LaneQueue, int], share: int) -> None:
        barrier, taken = self._loaded.barrier, 0
        through = page.through if barrier is None else min(page.through, barrier)
        self._head = page.head if barrier is None else min(page.head, barrier)
        by_lane = self._by_lane([event for event in page.events if event.position <= through])
        for queue, place in places.items():
            waiting = queue in self._waiting
            # A lane that has begun to back off meanwhile has given its events back.
            if queue.scanned == place and (waiting or queue.open):
                at_least = self._request_events if waiting else 0
                taken += queue.take(by_lane.get(queue.lane, []), through, share, at_least)
                if waiting and not queue.empty:
                    self._waiting.pop(queue)()
        # With a hot key, one lane fills up, and the rest of a long page would be read in vain.
        wanted = 2 * (taken if taken < len(page.events) else self._page_events)
        self._page_events = min(max(wanted, self._request_events, 16), _PAGE_EVENTS)

    def _by_lane(self, events: list[Event]) -> dict[int, list[Event]]:
        if len(self.queues) == 1:
            return {0: events}
        by_lane, lane_of = defaultdict(list), self._loaded.system.lane_of
        for event in events:
            event.lane = lane = lane_of(event)
            by_lane[lane].append(event)
        return by_lane

    async def _advance(self) -> bool:
        """Writes the cursors that trail. False if none does."""
        loaded = self._loaded
        moves = [
            (cursor, queue.clear_through)
            for queue in self.queues
            if loaded.current
            for cursor in queue.trailing(self._trailing)
        ]
        if moves:
            ends_a_failure = any(cursor.unblocked_at(position) for cursor, position in moves)
            await loaded.services.progress.advance(loaded.system, moves)
            if ends_a_failure:
                loaded.outdate()
        return bool(moves)

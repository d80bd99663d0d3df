"""One lane's pending events, as far as they have been read, cut into rounds of requests."""

from bisect import bisect_right
from collections import deque
from itertools import accumulate, islice
from operator import attrgetter

import msgspec

from streams.events import Event
from streams.reading.scanner import Outline, outline_of
from streams.topics import accepted
from systems.delivery.memory import QueueMemory
from systems.model.policy import Batch
from systems.model.stored import Cursor
from systems.outbound.target import Target

_FRAME_BYTES = len(b'{"events":}')
# What Python needs for an event, besides its data and key.
_EVENT_BYTES = 600
_json = msgspec.json.Encoder().encode
_position = attrgetter("position")


class Round(msgspec.Struct):
    """Requests that may be under way together. All must pass before the next round begins."""

    requests: dict[Target, list[Event]]
    # No later event could join it.
    full: bool


class LaneQueue:
    def __init__(
        self, lane: int, targets: list[Target], batch: Batch | None, memory: QueueMemory
    ) -> None:
        self.lane = lane
        self._batch = batch
        self._memory = memory
        self._pending: dict[Target, deque[Event]] = {target: deque() for target in targets}
        # With one selector, the database has already left out all that it does not accept.
        self._filtered = sum(len(target.selectors) for target in targets) == 1
        # Each event that any webhook has pending, once.
        self._held: deque[Event] = deque()
        self.weight = 0
        # Each of this lane's events up to here is in the queue, or is not pending.
        self.scanned = 0
        # False while the lane has no use for more: it backs off, or its cursors are not known.
        self.open = False

    def start(self) -> None:
        self.scanned, self.open = min(cursor.position for cursor in self.cursors), True

    def cursor(self, target: Target) -> Cursor:
        return target.webhook.cursors[self.lane]

    @property
    def cursors(self) -> list[Cursor]:
        return [target.webhook.cursors[self.lane] for target in self._pending]

    @property
    def empty(self) -> bool:
        return not self._held

    @property
    def clear_through(self) -> int:
        """Nothing up to this position is pending."""
        return self._held[0].position - 1 if self._held else self.scanned

    def trailing(self, distance: int) -> list[Cursor]:
        """The cursors that are worth moving to `clear_through`."""
        clear, worth = self.clear_through, []
        for target, pending in self._pending.items():
            cursor = target.webhook.cursors[self.lane]
            # The next request moves it anyway.
            next_to_send = pending and pending[0].position == clear + 1
            if cursor.unblocked_at(clear) or (
                clear - cursor.position >= distance and not next_to_send
            ):
                worth.append(cursor)
        return worth

    def take(self, events: list[Event], through: int, room: int, at_least: int) -> int:
        """Takes in this lane's events of a page that ends at `through`, until it weighs `room`.
        Past that it takes `at_least` of them, as outlines. Returns how many it has dealt with."""
        events = events[bisect_right(events, self.scanned, key=_position) :]
        self.scanned, before, count = max(through, self.scanned), self.weight, 0
        wanting = [
            (target.selectors, cursor.position, cursor.skipped, pending)
            for target, pending in self._pending.items()
            for cursor in (self.cursor(target),)
        ]
        for event in events:
            if self.weight + _weight(event) > room:
                # Below half, the reader would come straight back for the same event.
                if count >= at_least and self.weight >= room // 2:
                    self.scanned = event.position - 1
                    break
                event = outline_of(event)
            count, wanted = count + 1, False
            for selectors, position, skipped, pending in wanting:
                unsent = event.position > position and event.position not in skipped
                if unsent and (self._filtered or accepted(selectors, event)):
                    pending.append(event)
                    wanted = True
            if wanted:
                self._held.append(event)
                self.weight += _weight(event)
        self._memory.used += self.weight - before
        return count

    def passed(self, target: Target) -> None:
        """Drops the events that the webhook's cursor has passed."""
        pending, position = self._pending[target], self.cursor(target).position
        while pending and pending[0].position <= position:
            pending.popleft()
        firsts = [each[0].position for each in self._pending.values() if each]
        first, held, before = min(firsts, default=self.scanned + 1), self._held, self.weight
        while held and held[0].position < first:
            self.weight -= _weight(held.popleft())
        self._memory.used += self.weight - before

    def shrink(self, through: int) -> None:
        """Keeps only outlines of the events up to `through`. The rest is read again later."""
        kept = {e.position: outline_of(e) for e in self._held if e.position <= through}
        for target, pending in self._pending.items():
            self._pending[target] = deque(kept[e.position] for e in pending if e.position in kept)
        self._held, before = deque(kept.values()), self.weight
        self.weight = sum(map(_weight, self._held))
        self._memory.used += self.weight - before
        self.scanned, self.open = min(self.scanned, through), False

    def next_round(self, max_events: int) -> Round:
        if not self._held:
            return Round({}, False)
        if self._batch:
            return self._batches(min(max_events, self._batch.max_events), self._batch)
        first = self._held[0]
        return Round({t: [first] for t, p in self._pending.items() if p and p[0] is first}, True)

    def _batches(self, max_events: int, batch: Batch) -> Round:
        """The round ends where the first of its batches is full."""
        requests = {t: list(islice(p, max_events)) for t, p in self._pending.items() if p}
        ends = [_full_at(events, max_events, batch.max_bytes) for events in requests.values()]
        ends.append(self._end_of_begun_round())
        end = min((each for each in ends if each is not None), default=None)
        if end is None:
            return Round(requests, False)
        for events in requests.values():
            del events[bisect_right(events, end, key=_position) :]
        return Round({t: events for t, events in requests.items() if events}, end <= self.scanned)

    def _end_of_begun_round(self) -> int | None:
        """A round that was begun ends where it ended then.

        So a failed batch is retried as it was, and a webhook that has accepted its part gets no
        more until the others have theirs.
        """
        end = max(max(c.failed_through, min(c.accepted, c.position)) for c in self.cursors)
        return end if end > self.clear_through else None


def data_bytes(event: Event) -> int:
    return event.size if isinstance(event, Outline) else len(event.data)


def _weight(event: Event) -> int:
    weight = _EVENT_BYTES + len(event.data) + len(event.key or "")
    if event.attributes:
        weight += sum(100 + len(name) + len(value) for name, value in event.attributes.items())
    return weight


def _missing_bytes(event: Event) -> int:
    """What an event's envelope has beyond the JSON of its outline."""
    return event.size - 1 - len(f',"size":{event.size}') if isinstance(event, Outline) else 0


def _full_at(events: list[Event], max_events: int, max_bytes: int) -> int | None:
    """The position with which a batch of these events is full, or None if it has room for more."""
    if _FRAME_BYTES + len(_json(events)) + sum(map(_missing_bytes, events)) < max_bytes:
        return events[-1].position if len(events) == max_events else None
    # With the opening bracket, and after each event a comma or the closing bracket.
    sizes = list(accumulate(len(_json(event)) + _missing_bytes(event) + 1 for event in events))
    return events[max(0, bisect_right(sizes, max_bytes - _FRAME_BYTES - 1) - 1)].position

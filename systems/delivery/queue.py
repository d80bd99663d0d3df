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
_RUN = 16
# No envelope is longer than this besides its data, key and attributes.
_LONGEST_ENVELOPE = 1400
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
        # The last position and the weight of each run of events, which is released whole.
        self._runs: deque[tuple[int, int]] = deque()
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
        return not any(self._pending.values())

    @property
    def clear_through(self) -> int:
        """Nothing up to this position is pending."""
        clear = self.scanned
        for pending in self._pending.values():
            if pending and pending[0].position <= clear:
                clear = pending[0].position - 1
        return clear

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
        totals = list(accumulate(_weights(events), initial=self.weight))
        count = max(bisect_right(totals, room) - 1, 0)
        taken, totals = events[:count], totals[: count + 1]
        for event in events[count:]:
            # Below half, the reader would come straight back for the same event.
            if len(taken) >= at_least and totals[-1] >= room // 2:
                through = event.position - 1
                break
            taken.append(outline_of(event))
            totals.append(totals[-1] + _weights(taken[-1:])[0])
        self.scanned = max(through, self.scanned)
        for start in range(0, len(taken), _RUN):
            end = min(start + _RUN, len(taken))
            self._add_run(taken[end - 1].position, totals[end] - totals[start])
        for target, pending in self._pending.items():
            pending.extend(self._unsent(target, taken))
        self._release()
        return len(taken)

    def passed(self, target: Target) -> None:
        """Drops the events that the webhook's cursor has passed."""
        pending, position = self._pending[target], target.webhook.cursors[self.lane].position
        while pending and pending[0].position <= position:
            pending.popleft()
        if self._runs and (not pending or self._runs[0][0] < pending[0].position):
            self._release()

    def shrink(self, through: int) -> None:
        """Keeps only outlines of the events up to `through`. The rest is read again later."""
        self._memory.used -= self.weight
        self._runs, self.weight = deque(), 0
        for target, pending in self._pending.items():
            kept = [outline_of(event) for event in pending if event.position <= through]
            self._pending[target] = deque(kept)
            self._add_run(through, sum(_weights(kept)))
        self.scanned, self.open = min(self.scanned, through), False

    def next_round(self, max_events: int) -> Round:
        if self._batch:
            return self._batches(min(max_events, self._batch.max_events), self._batch)
        first = self.clear_through + 1
        requests = {t: [p[0]] for t, p in self._pending.items() if p and p[0].position == first}
        return Round(requests, bool(requests))

    def _unsent(self, target: Target, events: list[Event]) -> list[Event]:
        cursor = self.cursor(target)
        events = events[bisect_right(events, cursor.position, key=_position) :]
        if cursor.skipped:
            events = [event for event in events if event.position not in cursor.skipped]
        if not self._filtered:
            events = [event for event in events if accepted(target.selectors, event)]
        return events

    def _add_run(self, last: int, weight: int) -> None:
        self._runs.append((last, weight))
        self.weight += weight
        self._memory.used += weight

    def _release(self) -> None:
        clear = self.clear_through
        while self._runs and self._runs[0][0] <= clear:
            weight = self._runs.popleft()[1]
            self.weight -= weight
            self._memory.used -= weight

    def _batches(self, max_events: int, batch: Batch) -> Round:
        """The round ends where the first of its batches is full."""
        requests = {t: list(islice(p, max_events)) for t, p in self._pending.items() if p}
        if not requests:
            return Round({}, False)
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


def data_bytes(events: list[Event]) -> int:
    return sum([e.size if type(e) is Outline else len(e.data) for e in events])


def _weights(events: list[Event]) -> list[int]:
    return [
        _EVENT_BYTES + len(e.data) + (_label_length(e) if e.attributes else len(e.key or ""))
        for e in events
    ]


def _label_length(event: Event) -> int:
    attributes = (event.attributes or {}).items()
    return len(event.key or "") + sum(100 + len(name) + len(value) for name, value in attributes)


def _missing_bytes(event: Event) -> int:
    """What an event's envelope has beyond the JSON of its outline."""
    return event.size - 1 - len(f',"size":{event.size}') if isinstance(event, Outline) else 0


def _full_at(events: list[Event], max_events: int, max_bytes: int) -> int | None:
    """The position with which a batch of these events is full, or None if it has room for more."""
    # JSON takes up to six bytes for a character. Far from the limit, nothing needs encoding.
    labels = sum([_label_length(e) if e.attributes else len(e.key or "") for e in events])
    most = data_bytes(events) + 6 * labels + _LONGEST_ENVELOPE * len(events)
    if (
        most < max_bytes
        or _FRAME_BYTES + len(_json(events)) + sum(map(_missing_bytes, events)) < max_bytes
    ):
        return events[-1].position if len(events) == max_events else None
    # With the opening bracket, and after each event a comma or the closing bracket.
    sizes = list(accumulate(len(_json(event)) + _missing_bytes(event) + 1 for event in events))
    return events[max(0, bisect_right(sizes, max_bytes - _FRAME_BYTES - 1) - 1)].position

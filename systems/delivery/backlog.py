"""The events that a system owes, read a page ahead and cut into rounds of requests."""

from collections import deque
from typing import NamedTuple

import msgspec

from streams.database import Session
from streams.events import Event
from streams.scanner import Scanner
from streams.topics import Sieve
from systems.delivery.ledger import revision_witness
from systems.delivery.target import Target
from systems.policy import Batch
from systems.stored import StoredSystem

_PAGE_EVENTS = 1000
_BATCH_FRAME_BYTES = len(b'{"events":[]}') - 1  # The first event has no comma before it.
_json = msgspec.json.Encoder().encode


class Round(NamedTuple):
    """Requests that may be under way together. All must pass before the next round begins."""

    requests: dict[Target, list[Event]]
    # No later event could join it.
    full: bool


class Backlog:
    def __init__(self, db: Session, system: StoredSystem, targets: list[Target]) -> None:
        self.sieve = Sieve.of([each for target in targets for each in target.selectors])
        self._scanner = Scanner(db, system.tenant, self.sieve, revision_witness(system.id))
        self._batch = system.policy.batch
        self._targets = targets
        self._events: deque[Event] = deque()
        self._scanned = min(target.webhook.position for target in targets)
        # False when the log may have something beyond `_scanned`.
        self.at_head = False

    @property
    def clear_through(self) -> int:
        """Nothing up to this position is owed."""
        return self._events[0].position - 1 if self._events else self._scanned

    async def read(self, max_bytes: int) -> int | None:
        """Reads on, and returns the system's revision as of that read."""
        self.at_head = True  # Set first, so that a wake-up during the read is not lost.
        limit = _PAGE_EVENTS
        if self._batch:
            size = self._batch.max_events
            limit = size * max(1, _PAGE_EVENTS // size)
        page = await self._scanner.read(self._scanned, limit, max_bytes)
        self._scanned = page.through
        self.at_head &= page.through >= page.head
        targets = self._targets
        self._events.extend(e for e in page.events if any(target.owes(e) for target in targets))
        return page.witness

    def release(self) -> None:
        """Gives the page back before a long wait. It is read again afterwards."""
        self._scanned = self.clear_through
        self._events.clear()
        self.at_head = False

    def next_round(self, max_events: int) -> Round:
        events = self._events
        while events:
            first = events[0]
            if requests := {target: [first] for target in self._targets if target.owes(first)}:
                return self._fill(self._batch, max_events) if self._batch else Round(requests, True)
            events.popleft()
        return Round({}, False)

    def _fill(self, batch: Batch, max_events: int) -> Round:
        end = self._end_of_round()
        max_events = min(max_events, batch.max_events)
        requests: dict[Target, list[Event]] = {target: [] for target in self._targets}
        sizes = dict.fromkeys(self._targets, _BATCH_FRAME_BYTES)
        full = end is not None and end <= self._scanned
        for event in self._events:
            if end is not None and event.position > end:
                break
            owing = [target for target in self._targets if target.owes(event)]
            size = len(_json(event)) + 1
            if any(requests[each] and sizes[each] + size > batch.max_bytes for each in owing):
                full = True
                break
            for target in owing:
                requests[target].append(event)
                sizes[target] += size
            if any(len(requests[t]) >= max_events or sizes[t] >= batch.max_bytes for t in owing):
                full = True
                break
        return Round({target: events for target, events in requests.items() if events}, full)

    def _end_of_round(self) -> int | None:
        """A round that was begun ends where it ended then.

        So a failed batch is retried as it was, and a webhook that has accepted its part gets no
        more until the others have theirs.
        """
        start = self._events[0].position
        webhooks = [target.webhook for target in self._targets]
        end = max(max(w.failed_through, min(w.accepted, w.position)) for w in webhooks)
        return end if end >= start else None

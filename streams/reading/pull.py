"""Reading the log by topic, with a long poll that holds no connection while it waits."""

import time
from collections.abc import Awaitable, Callable, Sequence

from sqlalchemy import select

from base.errors import Overloaded
from base.health import Signal
from base.postgres.database import Session
from streams.events import Event
from streams.reading.lookups import PAGE_BYTES, Events, pruned_error
from streams.reading.scanner import Scanner, Witness
from streams.reading.watcher import Watcher
from streams.tables import tenants
from streams.topics import Selector, TopicFilter

_PRUNED = Witness("SELECT pruned FROM inorder.tenants WHERE id = $1 AND $8::text = ''", "")
# A sparse topic over a long log answers early, with a `next` that has moved on.
_MOST_WINDOWS = 64

Narrow = Callable[[Sequence[Event]], Awaitable[list[Event]]]


class Puller:
    def __init__(self, watcher: Watcher, max_waiting: int) -> None:
        self._watcher = watcher
        self._max_waiting = max_waiting
        self._waiting: set[Signal] = set()
        self._closing = False

    async def pull(
        self,
        db: Session,
        tenant: str,
        selector: Selector,
        *,
        after: int | None,
        limit: int,
        wait: float = 0,
        narrow: Narrow | None = None,
    ) -> Events:
        """`narrow` keeps the events that the caller may see, and is asked after each read."""
        if wait and len(self._waiting) >= self._max_waiting:
            raise Overloaded(
                f"{self._max_waiting:,} long polls are already waiting. Try again shortly."
            )
        sieve = TopicFilter.of([selector])
        scanner = Scanner(db, tenant, sieve, _PRUNED)
        deadline = time.monotonic() + wait
        news = Signal()
        unsubscribe = self._watcher.subscribe(tenant, sieve.parts, news.set)
        if wait:
            self._waiting.add(news)
        try:
            if after is None:
                after = int(await db.value(select(tenants.c.pruned).where(tenants.c.id == tenant)))
            while True:
                found, at_head = await _read(scanner, after, limit, narrow)
                left = deadline - time.monotonic()
                if found.data or left <= 0 or self._closing:
                    return found
                after = found.next
                if at_head:
                    await news.wait(left)
        finally:
            self._waiting.discard(news)
            unsubscribe()

    def close(self) -> None:
        """Answers the long polls now, so that they do not hold up a shutdown."""
        self._closing = True
        for news in self._waiting:
            news.set()


async def _read(
    scanner: Scanner, after: int, limit: int, narrow: Narrow | None
) -> tuple[Events, bool]:
    events: list[Event] = []
    room = PAGE_BYTES
    for _ in range(_MOST_WINDOWS):
        page = await scanner.read(min(after, 2**62), limit - len(events), room)
        if page.witness and after < page.witness:
            raise pruned_error("after", page.witness)
        after = max(after, page.through)
        kept = await narrow(page.events) if narrow and page.events else page.events
        events += kept
        room -= sum(len(event.data) for event in kept)
        if after >= page.head or len(events) == limit or room <= 0:
            break
    return Events(data=events, next=after), after >= page.head

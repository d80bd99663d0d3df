"""Reading the log oldest first, with a long poll that holds no connection while it waits."""

import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

from base.errors import Overloaded
from base.health import Signal
from base.postgres.database import Session
from base.shares import Claim, Shares
from streams.reading.lookups import Events, pruned_error
from streams.reading.search import Search, find, span_of
from streams.reading.watcher import Watcher
from streams.topics import Part, Selector

Visible = Callable[[], Awaitable[Sequence[Selector] | None]]


@dataclass(frozen=True, kw_only=True)
class Pull:
    parts: tuple[Part, ...]
    key: str | None
    since: datetime | None
    until: datetime | None
    after: int | None
    before: int | None
    limit: int
    wait: float


class _Poll(Claim):
    def __init__(self, tenant: str, hung_up: Callable[[], bool]) -> None:
        super().__init__(tenant, self.end)
        self.hung_up = hung_up
        self.news = Signal()
        self.ended = False

    def end(self) -> None:
        """Makes the poll return what it has, as if its time were up."""
        self.ended = True
        self.news.set()


class Puller:
    def __init__(self, watcher: Watcher, max_waiting: int) -> None:
        self._watcher = watcher
        self._places = Shares(max_waiting)
        self._waiting: set[_Poll] = set()
        self._closing = False

    async def pull(
        self, db: Session, tenant: str, pull: Pull, visible: Visible, hung_up: Callable[[], bool]
    ) -> Events:
        """`visible` gives what the caller may see, which can change while the poll waits."""
        if not pull.wait or self._closing:
            return (await _read(db, tenant, pull, pull.after, visible))[0]
        deadline = time.monotonic() + pull.wait
        poll, after = self._admit(tenant, hung_up), pull.after
        unsubscribe = self._watcher.subscribe(tenant, frozenset(pull.parts), poll.news.set)
        try:
            while True:
                page, at_end, final = await _read(db, tenant, pull, after, visible)
                left = deadline - time.monotonic()
                if page.data or left <= 0 or (at_end and final):
                    return page
                after = page.next
                if at_end:
                    await poll.news.wait(left)
                if poll.ended or hung_up():
                    return page
        finally:
            self._leave(poll)
            unsubscribe()

    def close(self) -> None:
        """Ends the long polls now, so that they do not hold up a shutdown."""
        self._closing = True
        for poll in self._waiting:
            poll.end()

    def _admit(self, tenant: str, hung_up: Callable[[], bool]) -> _Poll:
        # aiohttp does not tell a handler that its client has gone, so look when it matters.
        if self._places.used == self._places.total:
            for abandoned in [each for each in self._waiting if each.hung_up()]:
                self._leave(abandoned)
                abandoned.end()
        poll = _Poll(tenant, hung_up)
        if not self._places.take(poll, 1):
            raise Overloaded(
                f"{self._places.total:,} long polls are already waiting. Try again shortly."
            )
        self._waiting.add(poll)
        return poll

    def _leave(self, poll: _Poll) -> None:
        self._waiting.discard(poll)
        self._places.release(poll)


async def _read(
    db: Session, tenant: str, pull: Pull, after: int | None, visible: Visible
) -> tuple[Events, bool, bool]:
    """A page, whether it reaches the end of the range, and whether that end can no longer move."""
    span = await span_of(db, tenant, pull.since, pull.until)
    start = max(after or 0, span.after)
    through = span.through if pull.before is None else min(span.through, pull.before - 1)
    # Selectors are read after the head, so that they include any that applies up to it.
    search = Search(pull.parts, None, pull.key, start, through, await visible())
    found = await find(db, tenant, search, pull.limit)
    # Retention may have run meanwhile. A reader with a position must not miss events silently.
    if after is not None:
        pruned = (await span_of(db, tenant, None, None)).pruned
        if after < pruned and start <= pruned:
            raise pruned_error("after", pruned)
    final = through < span.head or through + 1 == pull.before
    return Events(data=found.events, next=found.reached), found.reached >= through, final

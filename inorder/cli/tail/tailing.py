"""`inorder tail`: reads the log, and goes on reading it through outages."""

import time
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator

import msgspec

from base.errors import Invalid
from inorder.cli.shared.api import Api
from inorder.cli.shared.errors import PASSING
from inorder.cli.shared.terminal import note
from streams.events import Event

_POLL_SECONDS = 25
# How far back `--last` looks for events that match.
_LOOK_BACK = 100_000


class _Events(msgspec.Struct):
    data: list[Event]
    next: int


def tail(api: Api, topic: str, start: str | None, last: int, *, follow: bool) -> Iterator[Event]:
    if not topic.strip():
        raise Invalid("The topic is empty. Name a stream, or use `*` for everything.")
    log, position = _Log(api, topic), None
    if start in (None, "now", "end"):
        events, position = log.last(0 if start else last)
        yield from events
        if follow:
            note(f"Following {topic} after position {position}. Ctrl-C stops it.")
    elif start and start.isdecimal() and len(start) < 19:
        position = int(start)
    elif start != "beginning":
        raise Invalid("--from must be now, beginning or a position.")
    yield from log.after(position, follow=follow)


class _Log:
    def __init__(self, api: Api, topic: str) -> None:
        self._api = api
        self._topic = topic

    def after(self, position: int | None, *, follow: bool) -> Iterator[Event]:
        """None is before the oldest event that is kept."""
        page = self._page(position)
        yield from page.data
        if not follow:
            # To the end as it is now, since under steady traffic there is always more.
            yield from self._between(page.next, self._head(page.next))
            return
        while True:
            page = self._patiently(page.next)
            yield from page.data

    def last(self, count: int) -> tuple[list[Event], int]:
        """The latest events that match, and the position to go on from."""
        oldest = self._page(None, "*", 1)
        floor = oldest.data[0].position - 1 if oldest.data else oldest.next
        head = end = self._head(floor)
        found: list[Event] = []
        span = count
        while len(found) < count and end > max(floor, head - max(_LOOK_BACK, count)):
            start = max(end - span, floor)
            found[:0] = deque(self._between(start, end), maxlen=count - len(found))
            end, span = start, span * 4
        return found, head

    def _between(self, start: int, end: int) -> Iterator[Event]:
        while start < end:
            page = self._page(start, limit=min(end - start, 1000))
            yield from (event for event in page.data if event.position <= end)
            start = max(page.next, start + 1)

    def _head(self, low: int) -> int:
        """By bisection, since reading the log is all that some keys may do."""

        def is_last(position: int) -> bool:
            return self._page(position, "*", 1).next == position

        step = 1
        while not is_last(low + step):
            low, step = low + step, step * 8
        return low + bisect_left(range(low, low + step), True, key=is_last)

    def _patiently(self, position: int) -> _Events:
        lost = False
        while True:
            try:
                page = self._page(position, wait=0 if lost else _POLL_SECONDS)
            except PASSING as error:
                if not lost:
                    note(error.detail, "Trying again.")
                lost = True
                time.sleep(1)
            else:
                if lost:
                    note(f"Connected again, after position {position}.")
                return page

    def _page(
        self, after: int | None, topic: str | None = None, limit: int = 1000, wait: int = 0
    ) -> _Events:
        query = {"after": after, "topic": topic or self._topic, "limit": limit, "wait": wait}
        page: _Events = self._api.call("GET", "events", query=query, answer=_Events)
        return page

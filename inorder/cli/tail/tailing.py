"""Reads the log from a starting point, and continues through outages."""

import time
from collections.abc import Iterator

from base.errors import Invalid
from inorder.cli.shared.api import Api
from inorder.cli.shared.errors import TRANSIENT
from inorder.cli.shared.log import Filter, Page, check_topic, newest_first, read_page
from inorder.cli.shared.terminal import note
from streams.events import Event

_POLL_SECONDS = 25


def tail(api: Api, topic: str, start: str | None, last: int, *, follow: bool) -> Iterator[Event]:
    """`start` is a word, a position or an ISO time. Without it, the `last` events come first."""
    check_topic(api, topic)
    # As a position, None is before the oldest event that is kept.
    wanted, position = Filter(topic), None
    if start is None or start in ("now", "end"):
        position = _head(api)
        if position and not start:
            yield from reversed(list(newest_first(api, wanted, last, before=position + 1)))
        if follow:
            note(f"Following {topic} after position {position or 0}. Ctrl-C stops it.")
    elif start.isdigit():
        if not start.isascii() or len(start) > 18:
            raise Invalid("--from is not a position in the log.")
        position = int(start)
    elif start != "beginning":
        wanted = Filter(topic, since=start)
    page = read_page(api, wanted, after=position)
    yield from page.data
    if follow:
        while True:
            page = _next_page(api, wanted, page.next)
            yield from page.data
    # It stops at the end as it is now, because under steady traffic there is always more.
    end = _head(api) or 0
    while (position := page.next) < end:
        page = read_page(api, wanted, after=position)
        yield from (event for event in page.data if event.position <= end)
        if page.next == position:  # A failover has lost that end.
            return


def _head(api: Api) -> int | None:
    """A position after which this key can see no event yet, or None if it can see none at all."""
    page = read_page(api, Filter(), 1, order="newest")
    return page.data[0].position if page.data else max(page.next - 1, 0) or None


def _next_page(api: Api, wanted: Filter, position: int) -> Page:
    """Waits for new events, and retries for as long as the server is unreachable."""
    lost = False
    while True:
        try:
            page = read_page(api, wanted, after=position, wait=0 if lost else _POLL_SECONDS)
        except TRANSIENT as error:
            if not lost:
                note(error.detail, "Trying again.")
            lost = True
            time.sleep(1)
        else:
            if lost:
                note(f"Connected again, after position {position}.")
            return page

"""Reads the log through the API."""

from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from base.errors import Invalid
from inorder.cli.shared.api import Api
from inorder.cli.shared.terminal import warn
from streams.events import Event

_PAGE = 1000


class Page(msgspec.Struct):
    data: list[Event]
    next: int


class Filter(NamedTuple):
    topic: str = "*"
    key: str | None = None
    since: str | None = None
    until: str | None = None
    search: str | None = None


def read_page(api: Api, wanted: Filter, limit: int = _PAGE, **query: object) -> Page:
    query |= wanted._asdict() | {"limit": min(limit, _PAGE)}
    page: Page = api.call("GET", "events", query=query, into=Page)
    return page


def newest_first(
    api: Api, wanted: Filter, count: int, before: int | None = None
) -> Iterator[Event]:
    while count > 0 and before != 0:
        page = read_page(api, wanted, count, order="newest", before=before)
        yield from page.data
        count, before = count - len(page.data), page.next


def check_topic(api: Api, topic: str) -> None:
    """Refuses a malformed topic, and warns of parts that match nothing seen so far."""
    if not topic.strip():
        raise Invalid("The topic is empty. Name a stream, or use `*` for everything.")
    if topic.strip() != "*":
        warn(*api.get("topic-warnings", topic=topic)["warnings"])

"""Finds events by key, topic, id, position or time, newest or oldest first, through indexes."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from functools import cache
from typing import NamedTuple

from base.errors import Invalid
from base.postgres.database import MAX_BIGINT, Session
from base.times import parse_time
from streams.catalogue.overlap import overlap
from streams.events import TYPE, Event
from streams.reading.lookups import PAGE_BYTES, position_at
from streams.reading.matching import key_positions, matching_positions
from streams.reading.scanner import COLUMNS, WEIGHT, event_from
from streams.tables import HEAD
from streams.topics import (
    EVERYTHING,
    Match,
    Part,
    Selector,
    TopicFilter,
    accepted,
    kind_sql,
    parse_topic,
)

# Attributes have no index, so a search that tests them covers this many positions for each page.
_MOST_TO_EXAMINE = 50_000
_MOST_QUERIES = 8
_MOST_PAIRS = 10_000
_GLIMPSE_BYTES = 160
_TICK = timedelta(microseconds=1)
_TIME = re.compile(r"\d{4}-\d\d-\d\d(?P<minute>[T ]\d\d:\d\d(?P<second>:\d\d)?|$)", re.I)

_EXTENT = f"SELECT pruned, {HEAD} FROM inorder.tenants WHERE id = $1"
_POSITION = "SELECT position FROM inorder.events WHERE tenant = $1 AND "


@dataclass(frozen=True)
class Search:
    """All of its conditions must hold. Positions are above `after` and up to `through`."""

    parts: tuple[Part, ...] = (EVERYTHING,)
    match: Match | None = None
    key: str | None = None
    after: int = 0
    through: int = MAX_BIGINT
    # What the caller may see. None is everything.
    within: Sequence[Selector] | None = None


class Found(NamedTuple):
    events: list[Event]
    # Where the search stopped: the `after`, or newest first the `through`, of the next page.
    reached: int


class Span(NamedTuple):
    """The events that are kept and were logged within two times."""

    after: int
    through: int
    pruned: int
    head: int


class Glimpse(NamedTuple):
    """An event with only the beginning of its data."""

    position: int
    id: str
    stream: str
    type: str
    timestamp: datetime
    key: str | None
    erased: bool
    data: str


class Newest(NamedTuple):
    events: list[Glimpse]
    # Pass as `before` for the next page.
    older: int | None


async def span_of(db: Session, tenant: str, since: datetime | None, until: datetime | None) -> Span:
    """`since` is inclusive and `until` is exclusive."""
    pruned, head = await db.first(_EXTENT, tenant) or (0, 0)
    after = await position_at(db, tenant, since - _TICK, pruned, head) if since else pruned
    through = await position_at(db, tenant, until - _TICK, pruned, head) if until else head
    return Span(after, through, pruned, head)


async def search_events(
    db: Session,
    tenant: str,
    text: str = "",
    *,
    limit: int,
    topic: str = "*",
    match: Match | None = None,
    before: int | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
    within: Sequence[Selector] | None = None,
    zone: tzinfo | None = None,
) -> Newest:
    """A page of results for people, newest first. See `meanings` for `text`."""
    span = await span_of(db, tenant, since, until)
    through = min(span.through, MAX_BIGINT if before is None else before - 1)
    search = Search(parse_topic(topic), match, None, span.after, through, within)
    events, older = await newest_first(db, tenant, search, text, limit, _GLIMPSE_BYTES, zone)
    return Newest([_glimpse(event) for event in events], older)


async def newest_first(
    db: Session,
    tenant: str,
    search: Search,
    text: str,
    limit: int,
    data_bytes: int | None = None,
    zone: tzinfo | None = None,
) -> tuple[list[Event], int | None]:
    """Also returns the `before` of the next page, or None if nothing older is left."""
    found: dict[int, Event] = {}
    reached = search.after
    for meaning in await meanings(db, tenant, search, text.strip(), zone):
        page = await find(db, tenant, meaning, limit + 1, newest=True, data_bytes=data_bytes)
        found.update((event.position, event) for event in page.events)
        if page.reached > meaning.after:
            reached = max(reached, page.reached)
    events = [found[position] for position in sorted(found, reverse=True) if position > reached]
    if len(events) > limit:
        return events[:limit], events[limit - 1].position
    return events, reached + 1 if reached > search.after else None


async def meanings(
    db: Session, tenant: str, search: Search, text: str, zone: tzinfo | None
) -> list[Search]:
    """Narrows a search once for each thing that `text` can be: a key, an id, a position, a type,
    a topic, or a time, which finds the events up to the end of that day, minute or second."""
    if not text:
        return [search]
    found = [replace(search, key=text)] if search.key in (None, text) else []
    positions = [await db.value(_POSITION + "id = $2", tenant, text)]
    if number := re.fullmatch(r"#?([0-9]{1,18})", text):
        positions.append(int(number[1]))
    found += [
        replace(search, after=position - 1, through=position)
        for position in positions
        if position and search.after < position <= search.through
    ]
    parts: list[Part] = []
    if TYPE.fullmatch(type := text.removesuffix("*")):
        parts.append(Part("*", type.lower(), text.endswith("*")))
    with suppress(Invalid):
        parts += parse_topic(text)
    if parts:
        found.append(replace(search, parts=tuple(overlap(parts, search.parts))))
    if time := _TIME.match(text):
        unit = 1 if time["second"] else 60 if time["minute"] else 86400
        try:
            end = parse_time(text, "search", zone).replace(microsecond=0) + timedelta(seconds=unit)
        except Invalid:
            # It is an error only if the text is not a key or an id that looks like a time.
            if not any([(await find(db, tenant, each, 1)).events for each in found]):
                raise
        else:
            through = await position_at(db, tenant, end - _TICK, search.after, search.through)
            found.append(replace(search, through=through))
    return found


async def find(
    db: Session,
    tenant: str,
    search: Search,
    limit: int,
    *,
    newest: bool = False,
    data_bytes: int | None = None,
) -> Found:
    """Does a bounded amount of work, so a page can be short although more events match.

    `search.through` must not be past the head of the log.
    """
    low, high = search.after, search.through
    wanted = Selector(search.parts, search.match)
    key = [] if search.key is None else [search.key]
    events: list[Event] = []
    for _ in range(_MOST_QUERIES):
        if low >= high:
            break
        start, end, selectors = _next_stretch(search.within, low, high, newest)
        patterns, condition = _filter(wanted, selectors)
        windowed = condition is not None and not key and end - start > _MOST_TO_EXAMINE
        if windowed:
            start, end = await _window(db, tenant, start, end, newest)
        count = limit - len(events)
        rows = await db.all(
            _statement(newest, bool(key), data_bytes),
            *(tenant, patterns, start, end, condition, count, *key),
        )
        heavy = bool(rows) and rows[-1]["total"] >= PAGE_BYTES
        for row in rows:
            event = event_from(row, tenant)
            if wanted.accepts(event) and (selectors is None or accepted(selectors, event)):
                events.append(event)
        if len(rows) == count or heavy:
            start, end = rows[-1]["position"] - 1, rows[-1]["position"]
        low, high = (low, start) if newest else (end, high)
        if len(events) == limit or heavy or windowed:
            break
    return Found(events, high if newest else low)


def _next_stretch(
    within: Sequence[Selector] | None, low: int, high: int, newest: bool
) -> tuple[int, int, list[Selector] | None]:
    """The first range of positions in which the same selectors are in force, and those."""
    if within is None:
        return low, high, None
    edges = [edge for each in within for edge in (each.after, each.through) if low < edge < high]
    start, end = (max(edges, default=low), high) if newest else (low, min(edges, default=high))
    return start, end, [each for each in within if each.after < end <= each.through]


def _filter(wanted: Selector, selectors: list[Selector] | None) -> tuple[list[str], str | None]:
    """Patterns and a condition on attributes. They keep all that is visible, and may keep more."""
    own, parts = TopicFilter.of([wanted]), set(wanted.parts)
    conditions = [own.condition]
    if selectors is not None:
        visible = TopicFilter.of(selectors)
        if len(parts) * len(visible.parts) <= _MOST_PAIRS:
            parts = set(overlap(parts, list(visible.parts)))
        else:
            parts = set(visible.parts)
        conditions.append(visible.condition)
    condition = " && ".join(f"({each})" for each in conditions if each)
    return [part.pattern for part in parts], condition if condition and parts else None


async def _window(db: Session, tenant: str, start: int, end: int, newest: bool) -> tuple[int, int]:
    """Measures from the nearest event, so that a gap in the log costs no pages."""
    order = "DESC" if newest else "ASC"
    query = f"{_POSITION} position > $2 AND position <= $3 ORDER BY position {order} LIMIT 1"
    if (nearest := await db.value(query, tenant, start, end)) is None:
        return start, end
    if newest:
        return max(start, nearest - _MOST_TO_EXAMINE), end
    return start, min(end, nearest + _MOST_TO_EXAMINE)


@cache
def _statement(newest: bool, by_key: bool, data_bytes: int | None) -> str:
    order = "DESC" if newest else "ASC"
    attributes = "($5::text IS NULL OR e.attributes @@ $5::text::jsonpath)"
    positions = matching_positions("$2::text[]", "$3", "$4", attributes, "$6", descending=newest)
    if by_key:
        where = f"{kind_sql('e')} LIKE ANY ($2::text[]) AND {attributes}"
        positions = key_positions("$7::text", "$3", "$4", where, "$6", descending=newest)
    columns, weight = COLUMNS, WEIGHT
    if data_bytes:
        columns, weight = COLUMNS.removesuffix("data") + f"substring(data FOR {data_bytes})", "0"
    return f"""
    SELECT {columns}, total FROM (
        SELECT e.*, sum({weight}) OVER (ORDER BY e.position {order}) AS total
        FROM ({positions}) found, LATERAL (
            SELECT * FROM inorder.events WHERE tenant = $1 AND position = found.position LIMIT 1
        ) e
    ) weighed WHERE total - {weight} < {PAGE_BYTES} ORDER BY position {order}
    """


def _glimpse(event: Event) -> Glimpse:
    data = bytes(event.data).decode(errors="ignore")
    fields = (event.position, event.id, event.stream, event.type, event.timestamp, event.key)
    return Glimpse(*fields, event.erased, data)

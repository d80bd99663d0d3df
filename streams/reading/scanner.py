"""Reads the events that pass a topic filter, in order, a bounded page at a time."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from msgspec import Raw
from msgspec.structs import asdict

from base.postgres.database import Row, Session
from streams.events import Event
from streams.lanes import LaneBy, lane_sql
from streams.reading.matching import matching_positions
from streams.topics import TopicFilter, kind_sql

_WITHOUT_DATA = "id, type, timestamp, stream, sequence, position, key, attributes, erased"
COLUMNS = f"{_WITHOUT_DATA}, data"

# What an event weighs in memory. `octet_length` does not unpack a large value.
WEIGHT = (
    "(octet_length(data) + coalesce(octet_length(key), 0) "
    "+ coalesce(pg_column_size(attributes), 0) + 256)"
)

# The position of the last event of the tenant `$1`. It is not read from the log's counter, which
# is rewritten for each publish and so gets slow to read while an old snapshot is open.
LAST_POSITION = "(SELECT coalesce(max(position), 0) FROM inorder.events WHERE tenant = $1)"

_NARROW = 2048
_WIDEST = 1 << 20
# Attributes and lanes have no index, so a window that tests them reads each row.
_WIDEST_UNINDEXED = 1 << 16
_NO_DATA = Raw(b"0")

_WANTED = f"""($7::text IS NULL OR e.attributes @@ $7::text::jsonpath)
    AND NOT ($9::int > 0 AND e.erased)
    AND ($10::bigint[] IS NULL
         OR e.position > $10[{lane_sql("cardinality($10)", "$11::text")} + 1])"""
_IN_LOG_ORDER = f"""
    SELECT * FROM inorder.events e
    WHERE e.tenant = $1 AND e.position > $2 AND e.position <= log.through AND {_WANTED}
      AND ($6::text[] IS NULL OR {kind_sql("e")} LIKE ANY ($6))
    ORDER BY e.position LIMIT $4
"""
_BY_INDEX = f"""
    SELECT e.*
    FROM ({matching_positions("$6::text[]", "$2", "log.through", _WANTED, "$4")}) found, LATERAL (
        SELECT * FROM inorder.events WHERE tenant = $1 AND position = found.position LIMIT 1) e
"""


@cache
def _statement(source: str, extra: str) -> str:
    # The head is read in the snapshot of the events, so nothing below it can appear later. The
    # window begins at the next event, so a gap costs nothing.
    return f"""
    SELECT page.*, log.head, log.through, ({extra}) AS extra
    FROM (
        SELECT {LAST_POSITION} AS head, (
            SELECT coalesce(min(position) - 1 + $3, $2) FROM inorder.events
            WHERE tenant = $1 AND position > $2::bigint) AS through
        OFFSET 0
    ) log LEFT JOIN LATERAL (
        SELECT {_WITHOUT_DATA}, CASE WHEN total <= $5 OR $9 = 0 THEN data END AS data,
            octet_length(data) AS size, total
        FROM (
            SELECT *, {WEIGHT} AS weight, sum({WEIGHT}) OVER so_far AS total,
                row_number() OVER so_far AS number
            FROM ({source}) source WINDOW so_far AS (ORDER BY position ROWS UNBOUNDED PRECEDING)
        ) weighed WHERE total - weight < $5 OR number <= $9 ORDER BY position
    ) page ON true
    """


class ExtraQuery(NamedTuple):
    """A scalar query, of the tenant `$1` and the text `$8`, that runs in a page's snapshot."""

    sql: str
    argument: str


class ForDelivery(NamedTuple):
    """Leaves out erased events, and makes a page's byte limit a hard one."""

    # So many events are returned even past the limit, as outlines.
    at_least: int
    # For each lane, the position after which its events are wanted.
    lanes_after: Sequence[int] | None = None
    lane_by: LaneBy = "key"


class Outline(Event, kw_only=True, gc=False):
    """An event whose `data` has not been read, and is a placeholder of one byte."""

    size: int


class Scanned(NamedTuple):
    events: list[Event]
    through: int
    head: int
    extra: int | None


_FOR_READERS = ForDelivery(at_least=0)


class Scanner:
    """Each read covers a window of positions, which widens while it finds little."""

    def __init__(self, db: Session, tenant: str, topics: TopicFilter, extra: ExtraQuery) -> None:
        self._db = db
        self._tenant = tenant
        self._topics = topics
        self._extra = extra
        self._span = _NARROW

    async def read(
        self, after: int, limit: int, max_bytes: int, purpose: ForDelivery = _FOR_READERS
    ) -> Scanned:
        """At least one event if the window has one, and no more once `max_bytes` is reached."""
        topics, span = self._topics, self._span
        source = _BY_INDEX if span > _NARROW and topics.patterns is not None else _IN_LOG_ORDER
        rows = await self._db.all(
            _statement(source, self._extra.sql),
            *(self._tenant, after, span, limit, max_bytes),
            *(topics.patterns, topics.condition, self._extra.argument, *purpose),
        )
        last = rows[-1]
        # Outlines come last.
        make = event_from if last["data"] else _event_or_outline
        events = [make(row, self._tenant) for row in rows] if last["id"] else []
        through = max(after, min(last["head"], last["through"]))
        if events and (len(events) == limit or last["total"] >= max_bytes):
            through = events[-1].position
            self._span = min(span, max(_NARROW, 2 * (through - after)))
        elif through < last["head"]:
            unindexed = topics.condition or purpose.lanes_after
            self._span = min(span * 8, _WIDEST_UNINDEXED if unindexed else _WIDEST)
        else:
            self._span = min(span, max(_NARROW, 2 * (through - after)))
        return Scanned(events, through, last["head"], last["extra"])


def event_from(row: Row, tenant: str) -> Event:
    """`row` begins with `COLUMNS`."""
    return Event(
        id=row[0],
        type=row[1],
        timestamp=row[2],
        tenant=tenant,
        stream=row[3],
        sequence=row[4],
        position=row[5],
        key=row[6],
        attributes=row[7],
        erased=row[8],
        data=Raw(row[9] or _NO_DATA),
    )


def _event_or_outline(row: Row, tenant: str) -> Event:
    event = event_from(row, tenant)
    return event if row[9] else Outline(**asdict(event), size=row["size"])


def outline_of(event: Event) -> Event:
    if isinstance(event, Outline):
        return event
    return Outline(**{**asdict(event), "data": _NO_DATA}, size=len(event.data))


async def with_data(db: Session, tenant: str, events: list[Event]) -> list[Event] | None:
    """The events with their outlines filled in. None if one has been erased or pruned since."""
    wanted = [event.position for event in events if isinstance(event, Outline)]
    if not wanted:
        return events
    rows = await db.all(
        "SELECT position, data FROM inorder.events "
        "WHERE tenant = $1 AND position = ANY ($2::bigint[]) AND NOT erased",
        tenant,
        wanted,
    )
    if len(rows) < len(wanted):
        return None
    data = {row[0]: Raw(row[1]) for row in rows}
    return [_filled(e, data[e.position]) if e.position in data else e for e in events]


def _filled(outline: Event, data: Raw) -> Event:
    fields = {name: getattr(outline, name) for name in Event.__struct_fields__}
    return Event(**{**fields, "data": data})

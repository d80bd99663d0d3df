"""Reads the events that pass a sieve, in order, a bounded page at a time."""

from functools import cache
from typing import NamedTuple

from msgspec import Raw

from base.postgres.database import Row, Session
from streams.events import Event
from streams.topics import TopicFilter, kind_sql

COLUMNS = "id, type, timestamp, stream, sequence, position, key, attributes, data"

# What an event weighs in memory. `octet_length` does not unpack a large value.
WEIGHT = (
    "(octet_length(data) + coalesce(octet_length(key), 0) "
    "+ coalesce(pg_column_size(attributes), 0) + 256)"
)

_NARROW = 2048
_WIDEST = 1 << 20
# Attributes have no index, so a window that tests them reads each row.
_WIDEST_WITH_MATCH = 1 << 16

_WINDOW = "e.tenant = $1 AND e.position > $2 AND e.position <= least(log.head, $2 + $3)"
_ATTRIBUTES = "($7::text IS NULL OR e.attributes @@ $7::text::jsonpath)"
_IN_LOG_ORDER = f"""
    SELECT * FROM inorder.events e
    WHERE {_WINDOW} AND {_ATTRIBUTES} AND ($6::text[] IS NULL OR {kind_sql("e")} LIKE ANY ($6))
    ORDER BY e.position LIMIT $4
"""
# Finds the matching types in the catalogue, and touches only their events.
_BY_KIND = f"""
    SELECT e.* FROM (
        SELECT hit.position FROM inorder.event_types k, LATERAL (
            SELECT e.position FROM inorder.events e
            WHERE (e.tenant, e.stream, e.type, e.position) > ($1, k.stream, k.type, $2)
              AND e.stream = k.stream AND e.type = k.type AND {_WINDOW} AND {_ATTRIBUTES}
            ORDER BY e.position LIMIT $4
        ) hit
        WHERE k.tenant = $1 AND {kind_sql("k")} LIKE ANY ($6::text[])
        ORDER BY hit.position LIMIT $4
    ) found, LATERAL (
        SELECT * FROM inorder.events WHERE tenant = $1 AND position = found.position LIMIT 1
    ) e
"""


@cache
def _statement(source: str, witness: str) -> str:
    # The head is read in the snapshot of the events, so nothing below it can appear later.
    return f"""
    SELECT page.*, log.head, ({witness}) AS witness
    FROM inorder.logs log LEFT JOIN LATERAL (
        SELECT {COLUMNS}, total FROM (
            SELECT *, {WEIGHT} AS weight,
                   sum({WEIGHT}) OVER (ORDER BY position ROWS UNBOUNDED PRECEDING) AS total
            FROM ({source}) source
        ) weighed WHERE total - weight < $5 ORDER BY position
    ) page ON true
    WHERE log.tenant = $1
    """


class Witness(NamedTuple):
    """A scalar query, of the tenant `$1` and the text `$8`, answered in a page's snapshot."""

    sql: str
    argument: str


class Scanned(NamedTuple):
    events: list[Event]
    through: int
    head: int
    witness: int | None


class Scanner:
    """Each read covers a window of positions, which widens while it finds little."""

    def __init__(self, db: Session, tenant: str, sieve: TopicFilter, witness: Witness) -> None:
        self._db = db
        self._tenant = tenant
        self._sieve = sieve
        self._witness = witness
        self._span = _NARROW

    async def read(self, after: int, limit: int, max_bytes: int) -> Scanned:
        """At least one event if the window has one, and no more once `max_bytes` is reached."""
        sieve, span = self._sieve, self._span
        source = _BY_KIND if span > _NARROW and sieve.patterns is not None else _IN_LOG_ORDER
        rows = await self._db.all(
            _statement(source, self._witness.sql),
            *(self._tenant, after, span, limit, max_bytes),
            *(sieve.patterns, sieve.condition, self._witness.argument),
        )
        last = rows[-1]
        events = [event_from(row, self._tenant) for row in rows] if last["id"] else []
        through = max(after, min(last["head"], after + span))
        if events and (len(events) == limit or last["total"] >= max_bytes):
            through = events[-1].position
        if through < last["head"] and through == after + span:
            self._span = min(span * 8, _WIDEST_WITH_MATCH if sieve.condition else _WIDEST)
        else:
            self._span = min(span, max(_NARROW, 2 * (through - after)))
        return Scanned(events, through, last["head"], last["witness"])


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
        data=Raw(row[8]),
    )

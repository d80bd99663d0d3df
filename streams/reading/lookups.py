"""Looks things up in the log: an event, a stream, or the position of a time."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta
from sqlalchemy import select

from base.decoding import Output
from base.errors import NotFound, Pruned, invalid, shown
from base.paging import Page, Paging, page
from base.postgres.database import Row, Session
from base.times import parse_time
from streams.events import Event
from streams.reading.scanner import COLUMNS, WEIGHT, event_from
from streams.tables import of_log, tenants
from streams.tenants import no_tenant

PAGE_BYTES = 2 << 20

_EVENT = f"SELECT {COLUMNS}, erased FROM inorder.events WHERE tenant = $1 AND "
# A time in the future came from a wrong clock, and says nothing of when the event was logged.
_FIRST_DATED = """
SELECT position, logged_at FROM inorder.events
WHERE tenant = $1 AND position >= $2 AND position <= $3
  AND logged_at <= now() + interval '1 minute'
ORDER BY position LIMIT 1
"""
_STREAMS = """
SELECT name, coalesce((
    SELECT sequence FROM inorder.events WHERE tenant = $1 AND stream = s.name
    ORDER BY sequence DESC LIMIT 1), sequence) AS sequence
FROM inorder.streams s WHERE tenant = $1
"""
_PRUNED_AFTER = """
SELECT pruned > 0 AND NOT EXISTS (
    SELECT FROM inorder.events WHERE tenant = $1 AND stream = $2 AND sequence <= $3
) FROM inorder.tenants WHERE id = $1
"""
_OF_STREAM = f"""
SELECT {COLUMNS}, erased FROM (
    SELECT *, sum({WEIGHT}) OVER (ORDER BY sequence) - {WEIGHT} AS before FROM (
        SELECT * FROM inorder.events WHERE tenant = $1 AND stream = $2 AND sequence > $3
        ORDER BY sequence LIMIT $4
    ) e
) weighed WHERE before < {PAGE_BYTES} ORDER BY sequence
"""


class Stream(Output, kw_only=True):
    """A stream, with the sequence of its last event."""

    name: str
    sequence: int


class Events(Output, kw_only=True):
    """Events in order."""

    data: list[Event]
    next: Annotated[int, Meta(description="Pass as `after` to continue from here. Never null.")]


async def find_event(db: Session, tenant: str, id: str) -> Event:
    if row := await db.first(_EVENT + "id = $2", tenant, id):
        return _event(row, tenant)
    raise no_event(id)


def _event(row: Row, tenant: str) -> Event:
    event = event_from(row, tenant)
    event.erased = row["erased"]
    return event


def no_event(id: str) -> NotFound:
    return NotFound(f"There is no event {shown(id, 128)}. Check the id and the tenant.")


async def event_at(db: Session, tenant: str, position: int) -> Event | None:
    row = await db.first(_EVENT + "position = $2", tenant, position)
    return _event(row, tenant) if row else None


async def list_streams(db: Session, tenant: str, paging: Paging) -> Page[Stream]:
    query = f"{_STREAMS} AND name > $2 ORDER BY name LIMIT $3"
    rows = await db.all(query, tenant, paging.after, paging.limit + 1)
    return page(rows, paging, lambda row: Stream(**row), lambda row: row["name"])


async def read_stream(
    db: Session, tenant: str, stream: str, after: int | None, limit: int
) -> Events:
    """Without `after`, it reads from the oldest event that is kept."""
    stream = stream.lower()
    found = await db.first(f"{_STREAMS} AND name = $2", tenant, stream)
    if found is None:
        raise no_stream(stream)
    last = found["sequence"]
    rows = await db.all(_OF_STREAM, tenant, stream, after or 0, limit)
    oldest = rows[0]["sequence"] if rows else last + 1
    if (
        after is not None
        and oldest > after + 1
        and await db.value(_PRUNED_AFTER, tenant, stream, after)
    ):
        raise Pruned(
            f"Retention has removed this stream's events up to sequence {oldest - 1}. "
            f"Use `after={oldest - 1}`, or leave it out.",
            field="after",
        )
    events = [_event(row, tenant) for row in rows]
    return Events(data=events, next=events[-1].sequence if events else max(after or 0, last))


def no_stream(name: str) -> NotFound:
    return NotFound(f"There is no stream {shown(name)}. Its first event creates it.")


async def head_of(db: Session, tenant: str, *, hold: bool = False) -> int:
    """With `hold`, nothing is appended until the transaction ends."""
    head: int | None = await db.value(of_log("head") + (" FOR SHARE" if hold else ""), tenant)
    if head is None:
        raise no_tenant(tenant)
    return head


async def hold_retention(db: Session, tenant: str) -> tuple[int, datetime | None]:
    """Stops pruning until the transaction ends. Returns the last pruned position and its time."""
    row = await db.first(
        select(tenants.c.pruned, tenants.c.pruned_until)
        .where(tenants.c.id == tenant)
        .with_for_update(read=True)
    )
    if row is None:
        raise no_tenant(tenant)
    return row[0], row[1]


def pruned_error(field: str, pruned: int) -> Pruned:
    return Pruned(
        f"`{field}` is below the oldest event that is kept: retention has removed positions up "
        f"to {pruned}. Use {pruned} or later.",
        field=field,
    )


async def resolve_point(db: Session, tenant: str, point: int | str, field: str) -> int:
    """The position that `beginning`, `end`, `now`, a position or a time stands for.

    `db` must be a transaction: what follows that position is kept until it ends.
    """
    pruned, pruned_at = await hold_retention(db, tenant)
    head = await head_of(db, tenant, hold=True)
    if isinstance(point, str):
        word = point.strip().lower()
        if word in ("beginning", "end", "now"):
            return pruned if word == "beginning" else head
        if word.isalpha() or not word:
            raise invalid(field, "must be `beginning`, `end`, `now`, a position or a time.")
        if not (word.isascii() and word.isdigit() and len(word) < 19):
            time = parse_time(point, field)
            if pruned_at and time < pruned_at:
                raise pruned_error(field, pruned)
            return await position_at(db, tenant, time, pruned, head)
        point = int(word)
    if point < pruned:
        raise pruned_error(field, pruned)
    if point > head:
        raise invalid(field, f"is {point}, but the log ends at position {head}. Use that or less.")
    return point


async def position_at(db: Session, tenant: str, time: datetime, low: int, high: int) -> int:
    """The last position in `low..high` before the first event that was logged after `time`.

    It is `low` or an event's position. Times rise between the steps of the database's clock, so
    each such stretch is bisected in turn.
    """
    steps = await db.value(of_log("clock_steps"), tenant) or []
    found = start = low
    for end in [*(step for step in steps if low < step < high), high]:
        last, later_exists = await _bisect(db, tenant, time, start, end)
        found = last if last > start else found
        if later_exists:
            break
        start = end
    return found


async def _bisect(
    db: Session, tenant: str, time: datetime, low: int, high: int
) -> tuple[int, bool]:
    """Also returns whether an event in the range was logged after `time`."""
    later_exists = False
    middle = low + 1  # Retention usually finds that even the oldest event is too young.
    while low < high:
        row = await db.first(_FIRST_DATED, tenant, middle, high)
        if row and row["logged_at"] <= time:
            low = row["position"]
        else:
            high = middle - 1
            later_exists |= row is not None
        middle = (low + high + 1) // 2
    return low, later_exists

"""Erasure, the one change that the log permits. `systems.manage.erasure` guards its use."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import Annotated

from msgspec import Meta
from sqlalchemy import ColumnElement, Table, and_, delete, insert, select

from base.decoding import Input, Output
from base.errors import Conflict, Invalid
from base.ids import new_id
from base.paging import Page, Paging, page
from base.postgres.database import MAX_BIGINT, Session, Transaction
from streams.reading.matching import key_positions
from streams.tables import erasures, events, outbox, rejected_events

_WITH_KEY = key_positions("$2::text", "$3::bigint", str(MAX_BIGINT), "true", "$4")
# The trigger on `events` refuses every UPDATE without it, and every other UPDATE with it.
_ALLOW = "SET LOCAL inorder.erasing = 'on'"
_ERASE = """
UPDATE inorder.events SET erased = true, key = NULL, attributes = NULL, data = 'null'
WHERE tenant = $1 AND position = ANY ($2::bigint[])
"""


class NewErasure(Input, kw_only=True):
    """What to erase: give either `key` or `eventId`."""

    key: Annotated[str, Meta(max_length=1024)] | None = None
    event_id: Annotated[str, Meta(max_length=128)] | None = None
    force: Annotated[
        bool, Meta(description="Also erases events that a system has pending or parked.")
    ] = False


class Erased(Output, kw_only=True):
    """The result of an erasure."""

    erased: Annotated[int, Meta(description="Events that this call erased.")]


class Erasure(Output, kw_only=True):
    """The record of an erasure."""

    id: str
    event_id: Annotated[str | None, Meta(description="Null for an erasure by key.")]
    erased: int
    forced: bool
    actor: str
    at: datetime


def check_erasure(wanted: NewErasure) -> None:
    if (wanted.key is None) == (wanted.event_id is None):
        raise Invalid("Give either `key` or `eventId`, and not both.", field="key")


def _chosen(table: Table, tenant: str, wanted: NewErasure) -> ColumnElement[bool]:
    which = table.c.id == wanted.event_id if wanted.key is None else table.c.key == wanted.key
    return and_(table.c.tenant == tenant, which)


async def remove_unlogged(tx: Transaction, tenant: str, wanted: NewErasure) -> int:
    """Deletes what `inorder.publish()` has written outside the log, and returns how many rows.

    Call it before reading the log, so that an event on its way there is found in one of the two.
    """
    count = 0
    for table in (outbox, rejected_events):
        rows = await tx.all(
            delete(table).where(_chosen(table, tenant, wanted)).returning(table.c.number)
        )
        if rows and table is outbox and not wanted.force:
            raise Conflict(
                "Some of these events come from `inorder.publish()` and are waiting for a worker "
                'to move them into the log. Try again shortly, or send `"force": true`.',
                code="event_needed",
            )
        count += len(rows)
    return count


async def find_positions(
    db: Session, tenant: str, wanted: NewErasure, step: int
) -> AsyncIterator[list[int]]:
    """Of the events that are not erased yet, in order and in steps."""
    if wanted.key is None:
        query = select(events.c.position).where(_chosen(events, tenant, wanted), ~events.c.erased)
        if position := await db.value(query):
            yield [position]
        return
    after = 0
    while rows := await db.all(_WITH_KEY, tenant, wanted.key, after, step):
        yield [row[0] for row in rows]
        if len(rows) < step:
            return
        after = rows[-1][0]


async def erase_positions(tx: Transaction, tenant: str, positions: list[int]) -> None:
    await tx.run(_ALLOW)
    await tx.run(_ERASE, tenant, positions)


async def record_erasure(
    db: Session, tenant: str, wanted: NewErasure, count: int, actor: str
) -> str:
    id = new_id("era")
    details = {"event_id": wanted.event_id, "erased": count, "forced": wanted.force, "actor": actor}
    await db.run(insert(erasures).values(tenant=tenant, id=id, **details))
    return id


async def list_erasures(db: Session, tenant: str, paging: Paging) -> Page[Erasure]:
    query = select(*(column for column in erasures.c if column.name != "tenant"))
    if paging.after:
        query = query.where(erasures.c.id < paging.after)
    rows = await db.all(
        query.where(erasures.c.tenant == tenant)
        .order_by(erasures.c.id.desc())
        .limit(paging.limit + 1)
    )
    return page(rows, paging, lambda row: Erasure(**row), lambda row: row["id"])

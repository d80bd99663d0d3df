"""Moves what `inorder.publish()` wrote into the log, once its transaction has committed."""

from datetime import datetime

import msgspec
from msgspec import Raw
from sqlalchemy import delete, select

from base.decoding import Output, explained
from base.errors import InorderError, NotFound
from base.health import Health, Signal
from base.paging import Page, Paging, number, page
from base.postgres.database import Database, Row, Session, Transaction
from base.postgres.notifications import Notifier
from streams.events import Draft, Limits
from streams.publishing.parsing import check_data
from streams.publishing.publisher import Publisher
from streams.tables import rejected_events

_WAITING_TENANTS = """
SELECT t.id FROM inorder.tenants t,
    LATERAL (SELECT FROM inorder.outbox o WHERE o.tenant = t.id LIMIT 1) waiting
"""
_TURN = "SELECT pg_try_advisory_xact_lock(hashtext('inorder.outbox'), hashtext($1))"
# Uncommitted rows are invisible and hold nobody up. Among the visible ones, `number` gives the
# order of calls, and puts a transaction after any that committed before it began.
_TAKE = """
WITH taken AS (
    DELETE FROM inorder.outbox WHERE tenant = $1 AND number = ANY (ARRAY(
        SELECT number FROM (
            SELECT number, sum(size) OVER (ORDER BY number) - size AS before FROM (
                SELECT number, octet_length(data) AS size FROM inorder.outbox
                WHERE tenant = $1 ORDER BY number LIMIT 1000
            ) oldest
        ) weighed WHERE before < 4194304
    )) RETURNING *
) SELECT * FROM taken ORDER BY number
"""
_REJECT = """
INSERT INTO inorder.rejected_events
    (tenant, number, id, stream, type, key, data, timestamp, code, detail)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
"""
# Each row may hold a whole event, so a page is short whatever `limit` asks.
_MOST_LISTED = 20


class RejectedEvent(Output, kw_only=True):
    """An event from `inorder.publish()` that the log could not take."""

    number: int
    id: str
    stream: str
    type: str
    key: str | None
    data: Raw
    timestamp: datetime
    code: str
    detail: str
    rejected_at: datetime


class Sequencer:
    """Safe on every node at once: they take turns for each tenant."""

    def __init__(
        self, db: Database, publisher: Publisher, notifier: Notifier, limits: Limits
    ) -> None:
        self._db = db
        self._publisher = publisher
        self._notifier = notifier
        self._limits = limits
        self._news = Signal()
        notifier.on("outbox", self._news.set)

    def start(self, health: Health) -> None:
        health.repeat("sequencer", self.step, lambda: self._news.wait(self._notifier.poll_seconds))

    async def step(self) -> None:
        for (tenant,) in await self._db.all(_WAITING_TENANTS):
            async with self._db.transaction() as tx:
                if await tx.value(_TURN, tenant):
                    await self._move(tx, tenant)
                    tx.after_commit(self._news.set)

    async def _move(self, tx: Transaction, tenant: str) -> None:
        sound: list[Row] = []
        refused: list[tuple[Row, InorderError]] = []
        for row in await tx.all(_TAKE, tenant):
            try:
                check_data(row["data"], self._limits)
                # PostgreSQL's `json` lets a few things through that receivers' parsers refuse.
                with explained(Raw, row["data"]):
                    msgspec.json.decode(row["data"], type=Raw)
                sound.append(row)
            except InorderError as error:
                refused.append((row, error))
        outcomes = await self._publisher.append(tx, tenant, [[_draft(row)] for row in sound])
        for row, outcome in zip(sound, outcomes, strict=True):
            if isinstance(outcome, InorderError):
                refused.append((row, outcome))
        if refused:
            await tx.each(_REJECT, [_rejection(row, error) for row, error in refused])


def _draft(row: Row) -> Draft:
    return Draft(row["stream"], row["type"], row["data"], row["id"], row["key"], row["timestamp"])


def _rejection(row: Row, error: InorderError) -> list[object]:
    columns = ("tenant", "number", "id", "stream", "type", "key", "data", "timestamp")
    detail = error.detail.replace("\0", "\\u0000").encode(errors="replace").decode()
    return [*(row[name] for name in columns), error.code, detail]


async def list_rejected(db: Session, tenant: str, paging: Paging) -> Page[RejectedEvent]:
    paging = Paging(limit=min(paging.limit, _MOST_LISTED), after=paging.after)
    rows = await db.all(
        select(*(column for column in rejected_events.c if column.name != "tenant"))
        .where(rejected_events.c.tenant == tenant)
        .where(rejected_events.c.number > number(paging.after, 0))
        .order_by(rejected_events.c.number)
        .limit(paging.limit + 1)
    )
    return page(
        rows,
        paging,
        lambda row: RejectedEvent(**{**row, "data": Raw(row["data"])}),
        lambda row: row["number"],
    )


async def discard_rejected(db: Session, tenant: str, which: str) -> None:
    found = which.isascii() and which.isdigit() and len(which) < 19
    if not found or not await db.value(
        delete(rejected_events)
        .where(rejected_events.c.tenant == tenant, rejected_events.c.number == int(which))
        .returning(rejected_events.c.number)
    ):
        raise NotFound("There is no rejected event with this `number`. List them to see theirs.")

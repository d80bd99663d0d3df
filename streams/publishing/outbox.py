"""Moves what `inorder.publish()` wrote into the log, once its transaction has committed."""

import asyncio
from collections.abc import Iterator
from datetime import datetime, timedelta

import msgspec
from msgspec import Raw
from sqlalchemy import delete, select

from base.decoding import Output, explained
from base.errors import InorderError, NotFound
from base.health import Health, Signal
from base.paging import Page, Paging, number, page
from base.postgres.database import Database, Row, Session, Transaction
from base.postgres.notifications import Notifier
from base.postgres.shards import across_tenants, reachable
from streams.events import Draft, Limits
from streams.publishing.parsing import check_data
from streams.publishing.publisher import Publisher
from streams.tables import rejected_events

_WAITING_TENANTS = f"""
SELECT l.tenant FROM inorder.logs l, LATERAL (
    SELECT FROM inorder.outbox o WHERE o.tenant = l.tenant AND {reachable("o.tenant")} LIMIT 1
) waiting WHERE {reachable("l.tenant")}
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
_TENANTS_AT_ONCE = 4
_TICK = timedelta(microseconds=1)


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
        # A task for each tenant, so that a slow schema or a held lock delays only its own.
        self._moving: dict[str, asyncio.Task[None]] = {}
        self._slots = asyncio.Semaphore(_TENANTS_AT_ONCE)
        self._news = Signal()
        notifier.on("outbox", self._news.set)

    def start(self, health: Health) -> None:
        health.spawn("sequencer", self._run(health))

    async def _run(self, health: Health) -> None:
        async def start_moving() -> None:
            waiting = {tenant for (tenant,) in await across_tenants(self._db, _WAITING_TENANTS)}
            for tenant in failing - waiting:
                failing.remove(tenant)
                health.recover("sequencer", tenant)
            for tenant in waiting - self._moving.keys():
                self._moving[tenant] = tasks.create_task(move(tenant))

        async def move(tenant: str) -> None:
            try:
                if await self._take_turn(tenant):
                    health.recover("sequencer", tenant)
                    self._news.set()
            except Exception as error:
                failing.add(tenant)
                health.fail("sequencer", error, tenant)
            finally:
                del self._moving[tenant]

        failing: set[str] = set()
        async with asyncio.TaskGroup() as tasks:
            while True:
                await health.attempt("sequencer", start_moving)
                await self._news.wait(self._notifier.poll_seconds)

    async def _take_turn(self, tenant: str) -> bool:
        """Returns whether it moved anything."""
        async with self._slots, self._db.of(tenant).transaction() as tx:
            if not await tx.value(_TURN, tenant) or not (rows := await tx.all(_TAKE, tenant)):
                return False
            await self._move(tx, tenant, rows)
        return True

    async def _move(self, tx: Transaction, tenant: str, rows: list[Row]) -> None:
        valid: list[Row] = []
        refused: list[tuple[Row, InorderError]] = []
        for row in rows:
            try:
                check_data(row["data"], self._limits)
                # PostgreSQL's `json` lets a few things through that receivers' parsers refuse.
                with explained(Raw, row["data"]):
                    msgspec.json.decode(row["data"], type=Raw)
                valid.append(row)
            except InorderError as error:
                refused.append((row, error))
        outcomes = await self._publisher.append(tx, tenant, [[each] for each in _drafts(valid)])
        for row, outcome in zip(valid, outcomes, strict=True):
            if isinstance(outcome, InorderError):
                refused.append((row, outcome))
        if refused:
            await tx.each(_REJECT, [_rejection(row, error) for row, error in refused])


def _drafts(rows: list[Row]) -> Iterator[Draft]:
    """Each gets a later timestamp than the one before, unless that came from a wrong clock."""
    previous = None
    for row in rows:
        timestamp = row["timestamp"]
        if previous and previous - timedelta(seconds=1) < timestamp <= previous:
            timestamp = previous + _TICK
        previous = timestamp
        yield Draft(row["stream"], row["type"], row["data"], row["id"], row["key"], timestamp)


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

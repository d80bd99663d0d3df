"""Appends groups of requests to one tenant's log."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import asyncpg
import msgspec

from base.errors import Conflict, InorderError, Invalid, shown
from base.ids import new_id
from base.postgres.database import Row, Session, Transaction
from streams.catalogue import Schemas, load_schemas
from streams.events import Draft, Receipt

# A sequence cannot number a log: a later number can commit first, and a reader that has passed it
# never sees the earlier one. So the `logs` row gives out positions, and its lock, held until
# commit, makes position order commit order. Everything else here selects from `log`, and so waits
# for that lock. It is one statement, so a client that freezes cannot keep the lock.
APPEND = """
WITH log AS (
    UPDATE inorder.logs
    SET head = head + cardinality($3::text[]), logged_at = greatest(logged_at, clock_timestamp())
    WHERE tenant = $1 AND schema_revision = $2
    RETURNING tenant, head - cardinality($3::text[]) AS base, logged_at
), counted AS (
    INSERT INTO inorder.streams AS s (tenant, name, sequence)
    SELECT log.tenant, n.name, n.count FROM log, unnest($11::text[], $12::int[]) n(name, count)
    ON CONFLICT (tenant, name) DO UPDATE SET sequence = s.sequence + excluded.sequence
    RETURNING name, sequence
), catalogued AS (
    INSERT INTO inorder.event_types (tenant, stream, type)
    SELECT log.tenant, k.stream, k.type FROM log, unnest($13::text[], $14::text[]) k(stream, type)
    ON CONFLICT DO NOTHING
), last AS MATERIALIZED (
    SELECT jsonb_object_agg(name, sequence) AS sequences FROM counted
), appended AS (
    INSERT INTO inorder.events
        (tenant, position, sequence, timestamp, logged_at, id, stream, type, key, attributes, data)
    SELECT log.tenant, log.base + e.n, (last.sequences -> e.stream)::bigint - e.followers,
           coalesce(e.timestamp, log.logged_at), log.logged_at,
           e.id, e.stream, e.type, e.key, e.attributes, e.data
    FROM log, last, unnest(
        $3::text[], $4::text[], $5::text[], $6::text[], $7::timestamptz[], $8::jsonb[],
        $9::bytea[], $10::int[]
    ) WITH ORDINALITY e(id, stream, type, key, timestamp, attributes, data, followers, n)
)
SELECT log.base, last.sequences FROM log, last
"""

_STORED = """
SELECT e.* FROM unnest($2::text[]) wanted(id), LATERAL (
    SELECT id, stream, type, sequence, position, sha256(data) AS digest
    FROM inorder.events WHERE tenant = $1 AND id = wanted.id LIMIT 1
) e
"""
_DATA = "SELECT data FROM inorder.events WHERE tenant = $1 AND position = $2"
_LOCK = "SELECT FROM inorder.logs WHERE tenant = $1 FOR NO KEY UPDATE"


@dataclass
class Appended:
    """For each request, its receipts or why it was refused; and what the log gained."""

    outcomes: list[list[Receipt] | InorderError]
    after: int = 0
    count: int = 0
    kinds: set[tuple[str, str]] = field(default_factory=set)


class Appender:
    def __init__(self, tenant: str) -> None:
        self._tenant = tenant
        self._schemas = Schemas()

    async def append(self, db: Session, requests: Sequence[Sequence[Draft]]) -> Appended:
        """Each request is all or nothing, and one that is refused does not touch the others.

        Ids and schemas are checked without the lock. If another node gets in between, the
        statement changes nothing, and the checks are made again.
        """
        if isinstance(db, Transaction):
            # A violation would abort the caller's transaction, so let nobody in between.
            await db.run(_LOCK, self._tenant)
        while True:
            group = _Group(db, self._tenant, self._schemas)
            await group.admit(requests)
            try:
                if group.drafts and await group.insert():
                    return group.result()
            except asyncpg.UniqueViolationError as error:
                if getattr(error, "constraint_name", None) != "events_id":
                    raise
                continue
            self._schemas = await load_schemas(db, self._tenant, self._schemas)
            if not group.drafts and self._schemas.revision == group.schemas.revision:
                return group.result()


class _Group:
    def __init__(self, db: Session, tenant: str, schemas: Schemas) -> None:
        self._db = db
        self._tenant = tenant
        self.schemas = schemas
        self.drafts: list[Draft] = []
        self._receipts: list[Receipt] = []
        self._stored: dict[str, Row] = {}
        self._admitted: dict[str, tuple[Draft, Receipt]] = {}
        # Duplicates of events in this group, which get their numbers after the insert.
        self._echoes: list[tuple[Receipt, Receipt]] = []
        self._result = Appended([])

    async def admit(self, requests: Sequence[Sequence[Draft]]) -> None:
        if ids := [draft.id for drafts in requests for draft in drafts if draft.id]:
            rows = await self._db.all(_STORED, self._tenant, ids)
            self._stored = {row["id"]: row for row in rows}
        for drafts in requests:
            kept = len(self.drafts)
            try:
                self._result.outcomes.append(await self._admit(drafts))
            except (Conflict, Invalid) as error:
                for receipt in self._receipts[kept:]:
                    self._admitted.pop(receipt.id, None)
                del self.drafts[kept:], self._receipts[kept:]
                self._result.outcomes.append(error)

    async def _admit(self, drafts: Sequence[Draft]) -> list[Receipt]:
        receipts = []
        for index, draft in enumerate(drafts):
            if draft.id in self._stored or draft.id in self._admitted:
                receipts.append(await self._duplicate(draft, _at(index, drafts)))
                continue
            if self.schemas.validators:
                self.schemas.check(draft, _at(index, drafts))
            receipt = Receipt(draft.id or new_id("evt"), draft.stream, 0, 0, False)
            if draft.id:
                self._admitted[draft.id] = (draft, receipt)
            self.drafts.append(draft)
            self._receipts.append(receipt)
            receipts.append(receipt)
        return receipts

    async def _duplicate(self, draft: Draft, at: str) -> Receipt:
        id = draft.id or ""
        if row := self._stored.get(id):
            receipt = Receipt(id, draft.stream, row["sequence"], row["position"], True)
            same = (row["stream"], row["type"]) == (draft.stream, draft.type) and (
                row["digest"] == hashlib.sha256(draft.data).digest()
                or _same(await self._db.value(_DATA, self._tenant, row["position"]), draft.data)
            )
        else:
            first, original = self._admitted[id]
            receipt = Receipt(id, draft.stream, 0, 0, True)
            self._echoes.append((receipt, original))
            same = (first.stream, first.type) == (draft.stream, draft.type) and _same(
                first.data, draft.data
            )
        if not same:
            raise Conflict(
                f"`{at}id` {shown(id, 128)} belongs to an event with another stream, type or "
                "data. Give this event an id of its own.",
                code="id_conflict",
                field=f"{at}id",
            )
        return receipt

    async def insert(self) -> bool:
        """False if the schemas have changed."""
        ids = [receipt.id for receipt in self._receipts]
        arguments, followers, kinds = append_arguments(self.drafts, ids)
        row = await self._db.first(APPEND, self._tenant, self.schemas.revision, *arguments)
        if row is None:
            return False
        position, last = row
        self._result.after, self._result.count, self._result.kinds = position, len(ids), kinds
        for receipt, behind in zip(self._receipts, followers, strict=True):
            position += 1
            receipt.position = position
            receipt.sequence = last[receipt.stream] - behind
        return True

    def result(self) -> Appended:
        for echo, original in self._echoes:
            echo.sequence, echo.position = original.sequence, original.position
        return self._result


def append_arguments(
    drafts: Sequence[Draft], ids: list[str]
) -> tuple[list[object], list[int], set[tuple[str, str]]]:
    """`APPEND`'s parameters from the third on; for each event, how many of its stream follow it;
    and the streams and types among them."""
    counts: dict[str, int] = {}
    followers = []
    for draft in reversed(drafts):
        behind = counts.get(draft.stream, 0)
        followers.append(behind)
        counts[draft.stream] = behind + 1
    followers.reverse()
    kinds = {(draft.stream, draft.type) for draft in drafts}
    arguments: list[object] = [
        ids,
        [draft.stream for draft in drafts],
        [draft.type for draft in drafts],
        [draft.key for draft in drafts],
        [draft.timestamp for draft in drafts],
        [draft.attributes for draft in drafts],
        [draft.data for draft in drafts],
        followers,
        list(counts),
        list(counts.values()),
        [stream for stream, _ in kinds],
        [type for _, type in kinds],
    ]
    return arguments, followers, kinds


def _at(index: int, drafts: Sequence[Draft]) -> str:
    return f"[{index}]." if len(drafts) > 1 else ""


def _same(stored: bytes | None, data: bytes) -> bool:
    """White space between tokens does not make other data."""
    if stored is None or stored == data:  # None: retention has just removed it.
        return stored is not None
    return msgspec.json.format(stored, indent=-1) == msgspec.json.format(data, indent=-1)

"""Appends groups of requests to one tenant's log."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import asyncpg
import msgspec

from base.errors import Conflict, InorderError, shown
from base.ids import new_id
from base.postgres.database import Row, Session, Transaction
from streams.events import Draft, Receipt
from streams.gaps import NOTHING_SEEN, Seen
from streams.log_checker import LogChecker
from streams.schemas.checker import SchemaChecker
from streams.schemas.tenant import Schemas, load_schemas
from streams.tables import HEAD, of_log
from streams.tenants import no_tenant

# A sequence cannot number a log: a later number can commit first, and a reader that has passed it
# never sees the earlier one. So the `logs` row gives out positions, and its lock, held until
# commit, makes position order commit order. It is one statement, so a client that freezes cannot
# keep the lock. Migration 0006 defines the function.
APPEND = f"SELECT inorder.append({', '.join(f'${n}' for n in range(1, 17))})"

_STORED = """
SELECT e.* FROM unnest($2::text[]) wanted(id), LATERAL (
    SELECT id, stream, type, sequence, position, erased, sha256(data) AS digest
    FROM inorder.events WHERE tenant = $1 AND id = wanted.id LIMIT 1
) e
"""
_DATA = "SELECT data FROM inorder.events WHERE tenant = $1 AND position = $2"
_LOCK = f"{of_log('')} FOR NO KEY UPDATE"


@dataclass
class Appended:
    """For each request, its receipts or why it was refused; and what the log gained."""

    outcomes: list[list[Receipt] | InorderError]
    after: int = 0
    count: int = 0
    kinds: set[tuple[str, str]] = field(default_factory=set)


class Appender:
    def __init__(self, tenant: str, schema_checker: SchemaChecker, log_checker: LogChecker) -> None:
        self._tenant = tenant
        self._schema_checker = schema_checker
        self._log_checker = log_checker
        self._schemas = Schemas(tenant)

    async def append(self, db: Session, requests: Sequence[Sequence[Draft]]) -> Appended:
        """Each request is all or nothing, and one that is refused does not affect the others.

        Ids and schemas are checked without the lock. If another node gets in between, the
        statement changes nothing, and the checks are made again.
        """
        tenant = self._tenant
        if isinstance(db, Transaction):
            # A violation would abort the caller's transaction, so keep other writers out.
            await db.run(_LOCK, tenant)
        while True:
            group = _Group(db, tenant, self._schemas)
            await group.admit(requests, self._schema_checker)
            try:
                if group.drafts and await group.insert(self._log_checker.seen(tenant)):
                    return group.result()
            except asyncpg.UniqueViolationError as error:
                # Citus passes on the message, but not the field with the constraint's name.
                if "events_id" not in error.args[0]:
                    raise
                continue
            self._schemas = await load_schemas(db, tenant, self._schemas)
            if self._schemas.revision != group.schemas.revision:
                continue
            if not group.drafts:
                return group.result()
            if await db.value(f"SELECT {HEAD}", tenant) is None:
                raise no_tenant(tenant)
            await self._log_checker.check(db, tenant)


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
        self._repeats: list[tuple[Receipt, Receipt]] = []
        self._result = Appended([])

    async def admit(self, requests: Sequence[Sequence[Draft]], checker: SchemaChecker) -> None:
        if ids := [draft.id for drafts in requests for draft in drafts if draft.id]:
            rows = await self._db.all(_STORED, self._tenant, ids)
            self._stored = {row["id"]: row for row in rows}
        refused = await checker.refusals(self._db, self.schemas, requests, skip=self._stored)
        for number, drafts in enumerate(requests):
            if number in refused:
                self._result.outcomes.append(refused[number])
                continue
            kept = len(self.drafts)
            try:
                self._result.outcomes.append(await self._admit(drafts))
            except Conflict as error:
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
                # An erased event's data cannot be compared, and a late retry must not restore it.
                row["erased"]
                or row["digest"] == hashlib.sha256(draft.data).digest()
                or _same(await self._db.value(_DATA, self._tenant, row["position"]), draft.data)
            )
        else:
            first, original = self._admitted[id]
            receipt = Receipt(id, draft.stream, 0, 0, True)
            self._repeats.append((receipt, original))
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

    async def insert(self, seen: Seen) -> bool:
        """False if the schemas have changed or the log must be checked first."""
        ids = [receipt.id for receipt in self._receipts]
        arguments, places, kinds = append_arguments(self.drafts, ids, seen)
        previous = await self._db.value(APPEND, self._tenant, self.schemas.revision, *arguments)
        if previous is None:
            return False
        position = previous[0]
        self._result.after, self._result.count, self._result.kinds = position, len(ids), kinds
        for receipt, stream, place in zip(self._receipts, *places, strict=True):
            position += 1
            receipt.position = position
            receipt.sequence = previous[stream] + place
        return True

    def result(self) -> Appended:
        for repeat, original in self._repeats:
            repeat.sequence, repeat.position = original.sequence, original.position
        return self._result


def append_arguments(
    drafts: Sequence[Draft], ids: list[str], seen: Seen = NOTHING_SEEN
) -> tuple[list[object], tuple[list[int], list[int]], set[tuple[str, str]]]:
    """`APPEND`'s parameters from the third on; for each event, the number of its stream in this
    group and its place among that stream's events, both from 1; and their streams and types."""
    streams = [draft.stream for draft in drafts]
    types = [draft.type for draft in drafts]
    counts: dict[str, int] = {}
    places = []
    for stream in streams:
        counts[stream] = place = counts.get(stream, 0) + 1
        places.append(place)
    number_of = {stream: number for number, stream in enumerate(counts, 1)}
    numbers = [number_of[stream] for stream in streams]
    kinds = set(zip(streams, types, strict=True))
    arguments: list[object] = [
        ids,
        streams,
        types,
        [draft.key for draft in drafts],
        [draft.timestamp for draft in drafts],
        [draft.attributes for draft in drafts],
        [draft.data for draft in drafts],
        numbers,
        places,
        list(counts),
        [stream for stream, _ in kinds],
        [type for _, type in kinds],
        *seen,
    ]
    return arguments, (numbers, places), kinds


def _at(index: int, drafts: Sequence[Draft]) -> str:
    return f"[{index}]." if len(drafts) > 1 else ""


def _same(stored: bytes | None, data: bytes) -> bool:
    """Data that differs only in white space between tokens is the same."""
    if stored is None or stored == data:  # None: retention has just removed it.
        return stored is not None
    return msgspec.json.format(stored, indent=-1) == msgspec.json.format(data, indent=-1)

"""Checks events against their schemas without letting one tenant delay another."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple
from weakref import WeakValueDictionary

from base.errors import Invalid, invalid
from base.postgres.database import Session, Transaction
from streams.events import Draft
from streams.schemas.process import Job, OverLimit, Result, SchemaProcess
from streams.schemas.tenant import Kind, SchemaCache, Schemas

# Seconds of processor time.
_PER_EVENT = 1.0
_PER_REQUEST = 10.0
_QUICK_JOB = 0.05

_SLOW_FOR_SECONDS = 60
_JOB_BYTES = 64 << 10
_JOB_VALUES = 250


class SchemaChecker:
    """Has two processes. A tenant that needs more than a quick job's time moves to the second for
    a minute, so ordinary checks never queue behind costly ones."""

    def __init__(self) -> None:
        self._quick = SchemaProcess(memory=96 << 20)
        self._slow = SchemaProcess(memory=160 << 20)
        self._slow_until: dict[str, float] = {}
        # With one job for each tenant, the queue of a process serves tenants in turn.
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._cache = SchemaCache()

    async def refusals(
        self,
        db: Session,
        schemas: Schemas,
        requests: Sequence[Sequence[Draft]],
        skip: Container[str | None] = (),
    ) -> dict[int, Invalid]:
        """By the index of a request, why it is refused. Ids in `skip` are not checked."""
        if not schemas.exist:
            return {}
        by_kind: dict[Kind, list[_Value]] = defaultdict(list)
        for number, drafts in enumerate(requests):
            for index, draft in enumerate(drafts):
                if draft.id not in skip:
                    field = f"[{index}].data" if len(drafts) > 1 else "data"
                    by_kind[draft.stream, draft.type].append(
                        _Value(number, index, field, draft.data)
                    )
        check = _Check(self, db, schemas.tenant)
        described = await self._cache.described(db, schemas, by_kind)
        for kind, values in by_kind.items():
            if kind in described and (schema := await self._cache.schema(db, schemas, kind)):
                for chunk in _chunks(values):
                    await check.values(schema, kind, chunk)
        return check.refusals

    async def accept(
        self, db: Session, tenant: str, kind: Kind, schema: bytes, example: bytes | None
    ) -> None:
        """Raises unless a new schema is usable and its example satisfies it."""
        try:
            result = await self.run(tenant, Job(schema, []))
        except OverLimit:
            raise _too_costly("schema", "cannot be compiled", "Simplify it.") from None
        if result.schema_error:
            raise invalid("schema", f"is not a usable JSON Schema: {result.schema_error}.")
        if example:
            check = _Check(self, db, tenant)
            await check.values(schema, kind, [_Value(0, 0, "example", example)])
            if check.refusals:
                raise check.refusals[0]

    async def run(self, tenant: str, job: Job) -> Result:
        async with self._turns.setdefault(tenant, asyncio.Lock()):
            if self._slow_until.get(tenant, 0) < time.monotonic():
                try:
                    return await self._quick.run(job, _QUICK_JOB)
                except OverLimit:
                    self._slow_until[tenant] = time.monotonic() + _SLOW_FOR_SECONDS
                    if job.explain:
                        raise
            # An explanation is optional, so it is not worth a long wait.
            return await self._slow.run(job, _QUICK_JOB if job.explain else _PER_EVENT)

    def close(self) -> None:
        self._quick.close()
        self._slow.close()


class _Value(NamedTuple):
    request: int
    place: int
    field: str
    data: bytes


class _Check:
    """Finds the first invalid value of each request in a group."""

    def __init__(self, checker: SchemaChecker, db: Session, tenant: str) -> None:
        self._checker = checker
        self._db = db
        self._tenant = tenant
        self._db_used_at = time.monotonic()
        self._seconds: dict[int, float] = defaultdict(float)
        self._refused_at: dict[int, int] = {}
        self.refusals: dict[int, Invalid] = {}

    async def values(self, schema: bytes, kind: Kind, values: list[_Value]) -> None:
        if not (values := [value for value in values if self._matters(value)]):
            return
        try:
            result = await self._run(Job(schema, [value.data for value in values]))
        except OverLimit:
            if len(values) == 1:
                cause = f"cannot be checked against the schema of {'/'.join(kind)}"
                self._refuse(values[0], _too_costly(values[0].field, cause, "Simplify the schema."))
            else:
                for value in values:
                    await self.values(schema, kind, [value])
            return
        for value, valid in zip(values, result.values or [False] * len(values), strict=True):
            self._seconds[value.request] += result.seconds / len(values)
            if not valid and self._matters(value):
                self._refuse(value, await self._violation(schema, kind, value))
            elif value.place and self._seconds[value.request] > _PER_REQUEST:
                self._refused_at[value.request] = 0
                self.refusals[value.request] = Invalid(
                    f"Checking these events against their schemas takes over {_PER_REQUEST:g} "
                    "seconds. Send fewer in one request, or simplify the schemas.",
                    code="schema_too_costly",
                )

    def _matters(self, value: _Value) -> bool:
        return value.place < self._refused_at.get(value.request, value.place + 1)

    def _refuse(self, value: _Value, error: Invalid) -> None:
        self._refused_at[value.request] = value.place
        self.refusals[value.request] = error

    async def _violation(self, schema: bytes, kind: Kind, value: _Value) -> Invalid:
        try:
            result = await self._run(Job(schema, [value.data], explain=True))
            path, reason = result.values[0] if result.values else ("", result.schema_error)
        except OverLimit:
            path, reason = "", "there are too many alternatives to say which value is wrong"
        return Invalid(
            f"`{value.field}{path}` does not satisfy the schema of {'/'.join(kind)}: {reason}.",
            code="schema_violation",
            field=value.field + path,
        )

    async def _run(self, job: Job) -> Result:
        if not isinstance(self._db, Transaction):
            return await self._checker.run(self._tenant, job)
        running = asyncio.create_task(self._checker.run(self._tenant, job))
        try:
            while not running.done():
                # PostgreSQL ends a transaction that stays idle for a few seconds.
                if time.monotonic() - self._db_used_at > 1:
                    await self._db.run("SELECT 1")
                    self._db_used_at = time.monotonic()
                await asyncio.wait([running], timeout=1)
            return running.result()
        finally:
            running.cancel()


def _chunks(values: list[_Value]) -> Iterator[list[_Value]]:
    chunk: list[_Value] = []
    size = 0
    for value in values:
        if chunk and (size + len(value.data) > _JOB_BYTES or len(chunk) == _JOB_VALUES):
            yield chunk
            chunk, size = [], 0
        chunk.append(value)
        size += len(value.data)
    yield chunk


def _too_costly(field: str, cause: str, advice: str) -> Invalid:
    return Invalid(
        f"`{field}` {cause} within the limits of {_PER_EVENT:g} second and 160 MiB. {advice}",
        code="schema_too_costly",
        field=field,
    )

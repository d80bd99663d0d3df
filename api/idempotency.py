"""`Idempotency-Key`: a repeated POST gets the first answer, and does nothing again.

The answer is stored in the transaction that does the work, so a crash leaves both or neither. A
refused request did nothing, and is not stored.
"""

import asyncio
import hashlib
import re
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakValueDictionary

from api.calls import Call
from base.errors import Conflict, invalid
from base.postgres.database import Database, Session

_KEY = re.compile(r"[ -~]{1,255}")
_FRESH = "created_at > now() - interval '24 hours'"
_LOCK = "SELECT pg_advisory_xact_lock(hashtextextended($1, 0))"
_FIND = f"""
SELECT request_hash, status, sealed FROM inorder.idempotency
WHERE tenant = $1 AND caller = $2 AND key = $3 AND {_FRESH}
"""
_STORE = f"""
INSERT INTO inorder.idempotency AS i (tenant, caller, key, request_hash, status, sealed)
VALUES ($1, $2, $3, $4, $5, $6)
ON CONFLICT (tenant, caller, key) DO UPDATE
SET request_hash = $4, status = $5, sealed = $6, created_at = now() WHERE NOT i.{_FRESH}
RETURNING 1
"""
_PRUNE = """
DELETE FROM inorder.idempotency WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM inorder.idempotency WHERE created_at <= now() - interval '24 hours'
    LIMIT 1000 FOR UPDATE SKIP LOCKED
)) RETURNING 1
"""


class Answer(NamedTuple):
    status: int
    body: bytes
    replayed: bool = False


def owner_of(tenant: str, caller: str, key: str) -> str:
    """What a stored answer is sealed to."""
    return f"{tenant} {caller} {key}"


class Idempotency:
    def __init__(self) -> None:
        # Racers on one node queue here, and not on a connection each.
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def once(
        self,
        call: Call,
        key: str,
        request: bytes,
        work: Callable[[Call], Awaitable[Answer]],
        *,
        atomic: bool,
    ) -> Answer:
        if not _KEY.fullmatch(key):
            raise invalid("Idempotency-Key", "must be 1 to 255 ASCII characters, such as a UUID.")
        record = _Record(call, key, hashlib.sha256(request).digest())
        async with self._turns.setdefault(record.owner, asyncio.Lock()):
            if not atomic:
                return await record.find(call.db) or await record.store(call.db, await work(call))
            async with call.db.transaction() as tx:
                await tx.run(_LOCK, record.owner)
                if answer := await record.find(tx):
                    return answer
                await call.services.vault.confirm(tx)
                return await record.store(tx, await work(replace(call, db=tx)))


class _Record:
    def __init__(self, call: Call, key: str, request_hash: bytes) -> None:
        # Each API key has its own, or one could fetch a secret that was answered to another.
        self._key = (call.tenant, call.caller.id, key)
        self._vault = call.services.vault
        self._request_hash = request_hash
        self.owner = owner_of(*self._key)

    async def find(self, db: Session) -> Answer | None:
        row = await db.first(_FIND, *self._key)
        if row is None:
            return None
        if row["request_hash"] != self._request_hash:
            raise Conflict(
                "This `Idempotency-Key` was used for another request. Use a new one.",
                code="idempotency_conflict",
                field="Idempotency-Key",
            )
        return Answer(row["status"], self._vault.open(row["sealed"], self.owner), replayed=True)

    async def store(self, db: Session, answer: Answer) -> Answer:
        sealed = self._vault.seal(answer.body, self.owner)
        if await db.value(_STORE, *self._key, self._request_hash, answer.status, sealed):
            return answer
        return await self.find(db) or answer


async def prune_answers(db: Database) -> None:
    while await db.all(_PRUNE):
        pass

"""`Idempotency-Key`: a repeated POST gets the first response, and does nothing again.

The response is stored in the transaction that does the work, so a crash leaves both or neither. A
refused request did nothing, and is not stored.
"""

import asyncio
import hashlib
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakValueDictionary

from api.calls import Call
from base.errors import Conflict, Overloaded, invalid
from base.postgres.database import Database, Session
from base.postgres.shards import across_tenants, reachable

_KEY = re.compile(r"[ -~]{1,255}")
_FRESH = "created_at > now() - interval '24 hours'"
_LOCK = "SELECT pg_advisory_xact_lock(hashtextextended($1, 0))"
_FIND = f"""
SELECT request_hash, status, sealed FROM inorder.idempotency
WHERE tenant = $1 AND caller = $2 AND key = $3 AND {_FRESH}
"""
_STORE = """
INSERT INTO inorder.idempotency AS i (tenant, caller, key, request_hash, status, sealed)
VALUES ($1, $2, $3, $4, $5, $6)
ON CONFLICT (tenant, caller, key) DO UPDATE
SET request_hash = $4, status = $5, sealed = $6, created_at = excluded.created_at
WHERE excluded.created_at - i.created_at >= interval '24 hours'
RETURNING 1
"""
_EXPIRED = "created_at <= now() - interval '24 hours'"
_WITH_EXPIRED = (
    f"SELECT tenant FROM inorder.idempotency WHERE {_EXPIRED} AND {reachable()} LIMIT 1000"
)
_PRUNE = f"""
DELETE FROM inorder.idempotency WHERE tenant = $1 AND {_EXPIRED} AND (caller, key) IN (
    SELECT caller, key FROM inorder.idempotency WHERE tenant = $1 AND {_EXPIRED}
    ORDER BY created_at LIMIT 1000 FOR UPDATE SKIP LOCKED
) RETURNING 1
"""
# A tenant's publishes commit one at a time, so more of them would only hold connections.
_PUBLISHES_AT_ONCE = 2


class Reply(NamedTuple):
    status: int
    body: bytes
    replayed: bool = False


def owner_of(tenant: str, caller: str, key: str) -> str:
    """What the encryption of a stored response is bound to."""
    return f"{tenant} {caller} {key}"


class Idempotency:
    def __init__(self) -> None:
        # Requests wait here, where they hold no connection: by key, and publishes also by tenant.
        self._publishes: WeakValueDictionary[str, asyncio.Semaphore] = WeakValueDictionary()
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def once(
        self,
        call: Call,
        key: str,
        request: bytes,
        work: Callable[[Call], Awaitable[Reply]],
        *,
        atomic: bool,
        publishes: bool,
    ) -> Reply:
        if not _KEY.fullmatch(key):
            raise invalid("Idempotency-Key", "must be 1 to 255 ASCII characters, such as a UUID.")
        record = _Record(call, key, hashlib.sha256(request).digest())
        async with self._turns.setdefault(record.owner, asyncio.Lock()):
            if not atomic:
                return await record.find(call.db) or await record.store(call.db, await work(call))
            turn = self._turn_to_publish(call) if publishes else nullcontext()
            async with turn, call.db.transaction() as tx:
                await tx.run(_LOCK, record.owner)
                if reply := await record.find(tx):
                    return reply
                await call.services.vault.confirm(tx)
                return await record.store(tx, await work(replace(call, db=tx)))

    @asynccontextmanager
    async def _turn_to_publish(self, call: Call) -> AsyncIterator[None]:
        turns = self._publishes.setdefault(call.tenant, asyncio.Semaphore(_PUBLISHES_AT_ONCE))
        try:
            async with asyncio.timeout(call.services.db.address.timeout):
                await turns.acquire()
        except TimeoutError:
            raise Overloaded(
                "Too many publishes with `Idempotency-Key` are waiting. Nothing was stored; send "
                "it again. For high rates, give each event an `id` instead of the header."
            ) from None
        try:
            yield
        finally:
            turns.release()


class _Record:
    def __init__(self, call: Call, key: str, request_hash: bytes) -> None:
        # Records are separate for each API key, or one key could fetch another's secret.
        self._key = (call.tenant, call.caller.id, key)
        self._vault = call.services.vault
        self._request_hash = request_hash
        self.owner = owner_of(*self._key)

    async def find(self, db: Session) -> Reply | None:
        row = await db.first(_FIND, *self._key)
        if row is None:
            return None
        if row["request_hash"] != self._request_hash:
            raise Conflict(
                "This `Idempotency-Key` was used for another request. Use a new one.",
                code="idempotency_conflict",
                field="Idempotency-Key",
            )
        return Reply(row["status"], self._vault.open(row["sealed"], self.owner), replayed=True)

    async def store(self, db: Session, reply: Reply) -> Reply:
        sealed = self._vault.seal(reply.body, self.owner)
        if await db.value(_STORE, *self._key, self._request_hash, reply.status, sealed):
            return reply
        return await self.find(db) or reply


async def prune_replies(db: Database) -> None:
    """Deletes expired responses, a batch of one tenant's at a time."""
    deleted = True
    while deleted:
        tenants = {row[0] for row in await across_tenants(db, _WITH_EXPIRED)}
        deleted = any([await db.of(tenant).all(_PRUNE, tenant) for tenant in tenants])

"""API keys: creating and revoking them, and identifying the caller who presents one."""

import hashlib
import hmac
import secrets
from dataclasses import dataclass, field
from datetime import datetime
from typing import Annotated, Literal, get_args

from msgspec import Meta
from sqlalchemy import delete, insert, select

from api.tables import keys
from base.caching import Cache
from base.decoding import Input, Output
from base.errors import NotFound, PartlyUnavailable, Unauthorized, shown
from base.ids import new_id
from base.paging import Page, Paging, page
from base.postgres.database import Database, Row, Session
from base.postgres.shards import across_tenants, reachable
from streams.tenants import DEFAULT, Tenant, get_tenant, no_tenant
from systems.model.stored import load_system

Scope = Literal["publish", "read", "manage", "erase"]

# A revoked key stops working on every node within twice this time.
_CACHE_SECONDS = 2
_BY_HASH = f"""
SELECT tenant, id, name, scopes, system_id, hash FROM inorder.keys WHERE hash = $1 AND {reachable()}
"""
_SHOWN = (keys.c.id, keys.c.name, keys.c.scopes, keys.c.system_id, keys.c.created_at)


class NewKey(Input, kw_only=True):
    """A key to create. With `systemId` it is limited to that system and its events."""

    name: Annotated[str, Meta(min_length=1, max_length=200)]
    scopes: Annotated[list[Scope], Meta(min_length=1, max_length=10)]
    system_id: str | None = None


class Key(Output, kw_only=True):
    """A tenant's API key, without the key itself."""

    id: str
    name: str
    scopes: list[Scope]
    system_id: str | None
    created_at: datetime


class CreatedKey(Key, kw_only=True):
    """The only response that contains the key."""

    key: str


@dataclass(frozen=True, slots=True)
class Caller:
    """The holder of a key. An operator has no tenant of its own."""

    id: str
    name: str
    tenant: str | None
    scopes: frozenset[str]
    system_id: str | None = None
    hash: bytes = field(default=b"", repr=False)

    @property
    def operator(self) -> bool:
        return self.tenant is None

    @property
    def actor(self) -> str:
        return self.name if self.operator else f"{self.name} ({self.id})"


OPERATOR = Caller("operator", "operator", None, frozenset(get_args(Scope)))


def new_key() -> str:
    return f"ino_{secrets.token_hex(24)}"


def _hash(key: str) -> bytes:
    """Generated keys are long and random, so a fast hash is enough."""
    return hashlib.sha256(key.encode(errors="surrogateescape")).digest()


class Keyring:
    def __init__(self, db: Database, operator_key: str) -> None:
        self._db = db
        self._operator_hash = _hash(operator_key)
        self._callers = Cache(self._load_caller, _CACHE_SECONDS)
        self._tenants = Cache[str, Tenant](lambda id: get_tenant(db.of(id), id), _CACHE_SECONDS)

    async def caller(self, key: str) -> Caller:
        digest = _hash(key)
        if hmac.compare_digest(digest, self._operator_hash):
            return OPERATOR
        return await self._callers.get(digest)

    async def confirm(self, caller: Caller) -> None:
        """For a call that has waited, during which its key may have been revoked."""
        if caller.hash:
            await self._callers.get(caller.hash)

    async def tenant(self, caller: Caller, asked: str | None) -> str:
        """The tenant that a call acts on."""
        if caller.tenant is not None:
            if asked and asked != caller.tenant:
                raise no_tenant(asked)
            return caller.tenant
        return (await self.details(asked)).id if asked and asked != DEFAULT else DEFAULT

    async def details(self, tenant: str) -> Tenant:
        """The tenant as it was a few seconds ago at most."""
        return await self._tenants.get(tenant)

    def forget(self) -> None:
        """Makes a change of a key or a tenant take effect on this node at once."""
        self._callers.clear()
        self._tenants.clear()

    async def _load_caller(self, digest: bytes) -> Caller:
        rows = await across_tenants(self._db, _BY_HASH, digest)
        if not rows and not rows.complete:
            raise PartlyUnavailable(
                "This API key cannot be checked, because a database node is down. Try again later."
            )
        if not rows:
            raise Unauthorized("This API key is not known. It may have been revoked.")
        return Caller(**{**rows[0], "scopes": frozenset(rows[0]["scopes"])})


async def create_key(db: Session, tenant: str, new: NewKey) -> CreatedKey:
    key = new_key()
    values = {"name": new.name, "scopes": list(dict.fromkeys(new.scopes)), "hash": _hash(key)}
    async with db.transaction() as tx:
        if new.system_id is not None:
            await tx.run(
                "SELECT FROM inorder.systems WHERE tenant = $1 AND id = $2 FOR KEY SHARE",
                *(tenant, new.system_id),
            )
            await load_system(tx, tenant, new.system_id)
        [row] = await tx.all(
            insert(keys)
            .values(tenant=tenant, id=new_id("key"), system_id=new.system_id, **values)
            .returning(*_SHOWN)
        )
    return CreatedKey(**row, key=key)


async def list_keys(db: Session, tenant: str, paging: Paging) -> Page[Key]:
    rows = await db.all(
        select(*_SHOWN)
        .where(keys.c.tenant == tenant, keys.c.id > paging.after)
        .order_by(keys.c.id)
        .limit(paging.limit + 1)
    )
    return page(rows, paging, lambda row: Key(**row), lambda row: row["id"])


async def revoke_key(db: Session, tenant: str, id: str) -> None:
    gone = delete(keys).where(keys.c.tenant == tenant, keys.c.id == id).returning(keys.c.id)
    if not await db.value(gone):
        raise NotFound(f"There is no key {shown(id)}. Check the id and the tenant.")


async def find_key(db: Session, tenant: str, id: str) -> Row:
    query = select(keys.c.id, keys.c.name).where(keys.c.tenant == tenant, keys.c.id == id)
    if row := await db.first(query):
        return row
    raise NotFound(f"There is no key {shown(id)}. It may have been revoked.")

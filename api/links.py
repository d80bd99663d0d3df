"""Single-use links that sign a person in to the console as the owner of one system.

A token is the tenant, a dot and a random secret, and only its hash is stored. The row of a used
link stands for the session that it opened, so ending the link ends that session too.
"""

import hashlib
import secrets
from datetime import datetime
from typing import Annotated, NamedTuple
from urllib.parse import urlencode

from msgspec import Meta

from api.keys import Caller
from base.decoding import Input, Output
from base.errors import Unauthorized
from base.ids import new_id
from base.postgres.database import Row, Session
from systems.model.stored import no_system

PATH = "/sign-in/link"
SESSION_SECONDS = 12 * 3600

# A deleted tenant loses its log at once, and its other rows later.
TENANT_IS_OPEN = "EXISTS (SELECT FROM inorder.logs WHERE tenant = $1)"

# Without the alias, Citus gets the table's name wrong in RETURNING.
_CREATE = """
INSERT INTO inorder.links AS l (tenant, hash, id, system_id, owner_email, emailed, expires_at)
SELECT s.tenant, $3, $4, s.id, s.owner_email, $5, now() + make_interval(secs => $6)
FROM inorder.systems s WHERE s.tenant = $1 AND s.id = $2
RETURNING expires_at
"""
# Comparing the addresses covers a link that was created while the owner was being changed.
_FIND = f"""
SELECT l.id, l.system_id, l.owner_email, l.emailed, s.name
FROM inorder.links l JOIN inorder.systems s
    ON s.tenant = l.tenant AND s.id = l.system_id AND s.owner_email = l.owner_email
WHERE l.tenant = $1 AND s.tenant = $1 AND l.hash = $2 AND l.used = $3 AND l.expires_at > now()
  AND {TENANT_IS_OPEN}
"""
_SYSTEM = "SELECT system_id FROM inorder.links WHERE tenant = $1 AND hash = $2"
_USE = f"""
UPDATE inorder.links SET used = true, expires_at = now() + interval '{SESSION_SECONDS} seconds'
WHERE tenant = $1 AND hash = $2 AND NOT used AND expires_at > now()
RETURNING 1
"""
# The rows stay for a while, because they count towards the limit on emails.
_END = """
UPDATE inorder.links SET expires_at = created_at
WHERE tenant = $1 AND system_id = $2 AND owner_email <> $3 AND expires_at > now()
"""


class NewLink(Input, kw_only=True):
    """A sign-in link to create."""

    expires_in_seconds: Annotated[
        int, Meta(ge=1, le=7 * 86400, description="How long the link can wait to be used.")
    ] = 3600


class Link(Output, kw_only=True):
    """A single-use link into the console. Only this response holds it."""

    url: str
    expires_at: datetime


class Destination(NamedTuple):
    tenant: str
    system_id: str
    name: str


async def create_link(
    db: Session, public_url: str, tenant: str, system_id: str, new: NewLink, emailed: bool = False
) -> Link:
    token = f"{tenant}.{secrets.token_hex(24)}"
    values = (_key(token)[1], new_id("link"), emailed, new.expires_in_seconds)
    expires_at = await db.value(_CREATE, tenant, system_id, *values)
    if expires_at is None:
        raise no_system(system_id)
    return Link(url=f"{public_url}{PATH}?{urlencode({'token': token})}", expires_at=expires_at)


async def inspect_link(db: Session, token: str) -> Destination:
    """Says where an unused link leads, without using it."""
    row = await _find(db, token, used=False)
    return Destination(_key(token)[0], row["system_id"], row["name"])


async def use_link(db: Session, token: str) -> Destination:
    """Of several calls that race, one succeeds."""
    destination = await inspect_link(db, token)
    if not await db.value(_USE, *_key(token)):
        raise _no_longer_valid()
    return destination


async def system_of_link(db: Session, token: str) -> tuple[str, str] | None:
    """The tenant and the system, even if the link no longer works."""
    system_id = await db.value(_SYSTEM, *_key(token))
    return (_key(token)[0], system_id) if system_id else None


async def link_caller(db: Session, token: str) -> Caller:
    """The permissions of a used link's session: those of a key that is bound to the system."""
    row = await _find(db, token, used=True)
    name = row["owner_email"] if row["emailed"] else "owner"
    return Caller(row["id"], name, _key(token)[0], frozenset({"read", "manage"}), row["system_id"])


async def end_links_of_former_owners(
    db: Session, tenant: str, system_id: str, owner_email: str
) -> None:
    """Call in the transaction that changes the owner, so that changing back revives nothing."""
    await db.run(_END, tenant, system_id, owner_email)


async def _find(db: Session, token: str, *, used: bool) -> Row:
    if row := await db.first(_FIND, *_key(token), used):
        return row
    raise _no_longer_valid()


def _key(token: str) -> tuple[str, bytes]:
    return token.rpartition(".")[0], hashlib.sha256(token.encode()).digest()


def _no_longer_valid() -> Unauthorized:
    return Unauthorized("This link has been used, has expired or is incomplete.")

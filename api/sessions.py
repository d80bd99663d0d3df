"""Console sessions.

A session lives in an encrypted cookie, so signing in with a key writes nothing, and works while
the database is read-only. Signing out records the session as ended until its cookie has expired.
"""

import hashlib
import secrets

import msgspec

from api.calls import Call, Services
from api.links import SESSION_SECONDS, link_caller
from base.errors import Unauthorized
from base.postgres.database import Database
from base.postgres.shards import across_tenants, reachable
from streams.tenants import DEFAULT

_ENDED = "SELECT 1 FROM inorder.ended_sessions WHERE tenant = $1 AND hash = $2"
_END = f"""
INSERT INTO inorder.ended_sessions (tenant, hash, expires_at)
VALUES ($1, $2, now() + interval '{SESSION_SECONDS} seconds') ON CONFLICT DO NOTHING
"""
# The extra day allows for a node whose clock is slow, and for the limit on sign-in emails.
_EXPIRED = f"""
SELECT tenant, hash FROM inorder.{{}} WHERE expires_at < now() - interval '1 day' AND {reachable()}
LIMIT 500
"""
_DELETE = "DELETE FROM inorder.{} WHERE tenant = $1 AND hash = ANY ($2)"


class Session(msgspec.Struct):
    """`key` is an API key or a link's token. It is looked up for each request, so that revoking
    it ends the session."""

    key: str
    tenant: str = DEFAULT
    by_link: bool = False
    csrf: str = msgspec.field(default_factory=secrets.token_urlsafe)

    def __repr__(self) -> str:
        return "Session(…)"

    @property
    def row(self) -> tuple[str, bytes]:
        return self.tenant, hashlib.sha256(self.csrf.encode()).digest()


async def begin_call(services: Services, session: Session) -> Call:
    if await services.db.of(session.tenant).value(_ENDED, *session.row):
        raise Unauthorized("This session has ended.")
    if not session.by_link:
        return await Call.begin(services, session.key, None)
    db = services.db.of(session.tenant)
    return Call(services, await link_caller(db, session.key), session.tenant, db)


async def end_session(db: Database, session: Session) -> None:
    await db.run(_END, *session.row)


async def prune_sessions(db: Database) -> None:
    """Deletes the links and the records of sign-outs that no longer matter."""
    for table in ("links", "ended_sessions"):
        while rows := await across_tenants(db, _EXPIRED.format(table)):
            for tenant in {row["tenant"] for row in rows}:
                hashes = [row["hash"] for row in rows if row["tenant"] == tenant]
                await db.run(_DELETE.format(table), tenant, hashes)

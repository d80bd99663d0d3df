"""Databases for tests: each is a clone of one migrated template."""

import os
import uuid
from contextlib import asynccontextmanager, contextmanager
from datetime import timedelta
from urllib.parse import urlsplit

import asyncpg

from base.postgres.connecting import reach
from base.postgres.shards import HAS_CITUS
from inorder.server.data_dir import DataDir
from inorder.server.embedded import EmbeddedPostgres
from inorder.server.schema import ensure_schema


@contextmanager
def server_url(folder):
    """INORDER_TEST_DATABASE_URL, whose role must be a superuser, or an embedded server."""
    if url := os.environ.get("INORDER_TEST_DATABASE_URL"):
        yield url
        return
    with EmbeddedPostgres(DataDir(folder), {"fsync": "off", "max_connections": "300"}) as server:
        yield server.url


def with_database(url, name):
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}/{name}" + (f"?{parts.query}" if parts.query else "")


@asynccontextmanager
async def connect(url):
    connection = await asyncpg.connect(url)
    try:
        yield connection
    finally:
        await connection.close()


class Databases:
    def __init__(self, url):
        self.url = url
        self._template = None

    async def create(self, template="template0"):
        name = f"inorder_test_{uuid.uuid4().hex}"
        async with connect(self.url) as admin:
            await admin.execute(f"CREATE DATABASE {name} TEMPLATE {template}")
        return name

    async def drop(self, name):
        async with connect(self.url) as admin:
            await admin.execute(f"DROP DATABASE {name} WITH (FORCE)")

    async def prepare(self):
        self._template = await self.create()
        await ensure_schema(await reach(with_database(self.url, self._template), 30), migrate=True)

    async def close(self):
        await self.drop(self._template)

    @asynccontextmanager
    async def fresh(self, *, migrated=True):
        """Yields the URL of a new database."""
        name = await self.create(self._template if migrated else "template0")
        try:
            yield with_database(self.url, name)
        finally:
            await self.drop(name)


async def lock_waiters(connection):
    """How many sessions of this database are waiting for a lock, on any of its nodes."""
    await connection.execute("SELECT pg_stat_clear_snapshot()")
    waiting = """
        SELECT count(*) FROM pg_stat_activity
        WHERE datname = current_database() AND wait_event_type = 'Lock'
    """
    if await connection.fetchval(HAS_CITUS):
        everywhere = "SELECT sum(result::int) FROM run_command_on_all_nodes($1)"
        return await connection.fetchval(everywhere, waiting)
    return await connection.fetchval(waiting)


async def with_permit(sql, action, statement):
    """Runs it in a transaction that may prune or erase events, on Citus's shards too."""
    async with sql.transaction():
        await sql.execute("SET LOCAL citus.propagate_set_commands = 'local'")
        await sql.execute(f"SET LOCAL inorder.{action} = 'on'")
        await sql.execute(statement)


async def backdate(sql, table, column, **by):
    """In UTC, because Citus does not update a column by a function that depends on the zone."""
    earlier = f"timezone('UTC', timezone('UTC', {column}) - $1::interval)"
    await sql.execute(f"UPDATE inorder.{table} SET {column} = {earlier}", timedelta(**by))


async def age_the_log(sql, days=10):
    async with sql.transaction():
        await sql.execute("SET LOCAL citus.enable_unsafe_triggers = on")
        await sql.execute("ALTER TABLE inorder.events DISABLE TRIGGER append_only")
        await backdate(sql, "events", "logged_at", days=days)
        await sql.execute("ALTER TABLE inorder.events ENABLE TRIGGER append_only")

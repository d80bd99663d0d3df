"""Upgrades of a released database that is in use."""

import asyncio
import logging
from pathlib import Path

import asyncpg
import pytest

from base.postgres.connecting import reach
from inorder.server.schema import current_revision, ensure_schema, known_revisions, upgrade
from tests.support.nodes import node_in_process
from tests.support.pgbouncer import MISSING, PGBOUNCER, pgbouncer
from tests.support.postgres import connect
from tests.support.waiting import until

# What a publish of release 0.1 writes.
OLD_APPEND = """
WITH log AS (
    UPDATE inorder.logs SET head = head + 1, logged_at = greatest(logged_at, clock_timestamp())
    RETURNING tenant, head, logged_at
), catalogued AS (
    INSERT INTO inorder.event_types (tenant, stream, type)
    SELECT tenant, 'user', 'type-' || head FROM log
)
INSERT INTO inorder.events
    (tenant, position, sequence, timestamp, logged_at, id, stream, type, data)
SELECT tenant, head, head, logged_at, logged_at, head, 'user', 'type-' || head, '1' FROM log
"""
INVALID_INDEXES = "SELECT count(*) FROM pg_index WHERE NOT indisvalid"


@pytest.fixture
async def released(databases):
    async with databases.fresh(migrated=False) as url:
        await upgrade(await reach(url, 10), "0001")
        async with connect(url) as sql:
            await sql.execute((Path(__file__).parent / "stored" / "0001.sql").read_text())
        yield url


async def migrate(url):
    await ensure_schema(await reach(url, 10), migrate=True)


async def test_a_migration_gives_way_to_a_long_reader(released, session, caplog, monkeypatch):
    monkeypatch.setattr("migrations.runner._RETRY_SECONDS", 0.05)
    async with connect(released) as reader, connect(released) as old_node:
        async with reader.transaction():
            await reader.execute("SELECT FROM inorder.events")
            migrating = asyncio.create_task(migrate(released))
            published = 3
            while not any(record.levelno == logging.WARNING for record in caplog.records):
                assert not migrating.done(), migrating.exception()
                await old_node.execute(OLD_APPEND, timeout=30)
                published += 1
        assert "holds a lock that it needs" in caplog.text
        with pytest.raises(asyncpg.OperatorInterventionError, match="must be upgraded"):
            while True:
                await old_node.execute(OLD_APPEND)
                published += 1
        await migrating
        untyped = "SELECT type FROM inorder.events EXCEPT SELECT type FROM inorder.types"
        assert await old_node.fetch(untyped) == []
    async with node_in_process(session, released, role="api") as api:
        [receipt] = await api.publish()
        assert (receipt["position"], receipt["sequence"]) == (published + 1, published + 1)


async def test_an_interrupted_index_build_blocks_no_publish_and_is_repeated(released):
    async with connect(released) as reader, connect(released) as sql:
        async with reader.transaction(isolation="repeatable_read"):
            await reader.execute("SELECT FROM inorder.installation")
            migrating = asyncio.create_task(migrate(released))
            building = """
                SELECT pid FROM pg_stat_progress_create_index
                WHERE datname = current_database() AND phase = 'waiting for old snapshots'"""
            pid = await until(lambda: sql.fetchval(building), "the build to wait")
            await sql.execute(OLD_APPEND, timeout=30)
            await sql.execute("SELECT pg_terminate_backend($1)", pid)
            await asyncio.gather(migrating, return_exceptions=True)
        assert await sql.fetchval(INVALID_INDEXES) == 1
        await migrate(released)
        assert await sql.fetchval(INVALID_INDEXES) == 0


@pytest.mark.skipif(not PGBOUNCER, reason=MISSING)
async def test_several_nodes_upgrade_together_behind_a_pooler(released, monkeypatch):
    monkeypatch.setattr("migrations.runner._RETRY_SECONDS", 0.05)
    async with connect(released) as sql:
        name = await sql.fetchval("SELECT current_database()")
        await sql.execute(
            f"ALTER DATABASE {name} SET default_transaction_isolation = 'repeatable read'"
        )
    async with pgbouncer(released) as url:
        await asyncio.gather(*(migrate(url) for _ in range(3)))
        assert await current_revision(await reach(url, 10)) == known_revisions()[-1]

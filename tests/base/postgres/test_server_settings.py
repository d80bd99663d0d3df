"""Inorder on a PostgreSQL that is set up as operators set it up, or is in trouble."""

import asyncio
import uuid
from functools import partial
from urllib.parse import urlsplit

import asyncpg
import pytest
from prometheus_client import REGISTRY

from base.health import Health
from base.postgres import lock_watch, writable
from base.postgres.connecting import reach
from base.postgres.database import Database
from inorder.doctor.database import check_database
from inorder.server.settings import Settings
from tests.support.client import SECRET_KEY
from tests.support.pgbouncer import MISSING, PGBOUNCER, pgbouncer
from tests.support.postgres import connect, lock_waiters
from tests.support.waiting import until

EVENT = {"stream": "user", "type": "created", "data": {}}
END_SESSIONS = """
SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity
WHERE datname = current_database() AND pid <> pg_backend_pid()
"""
# The error of a full disk, for every write that needs a new page.
FILL_THE_DISK = """
CREATE FUNCTION no_space() RETURNS trigger LANGUAGE plpgsql AS
$$ BEGIN RAISE disk_full USING MESSAGE = 'could not extend file: No space left on device'; END $$;
CREATE FUNCTION no_space_for_tables() RETURNS event_trigger LANGUAGE plpgsql AS
$$ BEGIN RAISE disk_full; END $$;
CREATE TRIGGER no_space BEFORE INSERT ON inorder.events EXECUTE FUNCTION no_space();
CREATE EVENT TRIGGER no_space ON ddl_command_start WHEN TAG IN ('CREATE TABLE AS')
EXECUTE FUNCTION no_space_for_tables()
"""
needs_pgbouncer = pytest.mark.skipif(PGBOUNCER is None, reason=MISSING)


async def set_default(sql, setting):
    await sql.execute(f"ALTER DATABASE {await sql.fetchval('SELECT current_database()')} {setting}")


async def readiness(api, wanted):
    return wanted in (await api.send("GET", "/readyz")).body.decode()


async def doctor(url):
    findings = await check_database(Settings(database_url=url, secret_key=SECRET_KEY), url)
    return {each.check: f"{each.result}: {each.detail} {each.fix}" for each in findings}


def refusals(cause):
    return REGISTRY.get_sample_value("inorder_database_writes_refused_total", {"cause": cause})


@pytest.mark.parametrize("cause", ["read_only", "disk_full"])
async def test_refused_writes_show_everywhere_and_end_by_themselves(
    node, database, sql, monkeypatch, cause
):
    monkeypatch.setattr(writable, "_DISK_FULL_SECONDS", 0)
    api, before = await node(role="api"), refusals(cause)
    await api.publish()
    if cause == "read_only":
        await set_default(sql, "SET default_transaction_read_only = on")
        await sql.execute(END_SESSIONS)
        words = "is read-only"
    else:
        await sql.execute(FILL_THE_DISK)
        words = "disk is full"
    await api.refused(503, "POST", "/api/events", EVENT)
    await until(partial(readiness, api, words))
    assert words in (await api.refused(503, "GET", "/readyz"))["detail"]
    assert refusals(cause) > before
    said = (await doctor(database))["database"]
    assert said.startswith("fail") and words in said
    assert len((await api.get("/api/events"))["data"]) == 1

    await set_default(sql, "RESET ALL")
    await sql.execute("DROP FUNCTION IF EXISTS no_space, no_space_for_tables CASCADE")
    await until(partial(readiness, api, '"ok"'))
    assert (await api.publish())[0]["position"] == 2


@needs_pgbouncer
async def test_two_nodes_publish_behind_a_pooler_that_defaults_to_repeatable_read(
    stack, database, node, sql
):
    await set_default(sql, "SET default_transaction_isolation = 'repeatable read'")
    pooled = await stack.enter_async_context(pgbouncer(database))
    nodes = [await node(pooled, role="api") for _ in range(2)]

    async def publish(api):
        return [(await api.publish())[0]["position"] for _ in range(25)]

    positions = await asyncio.gather(*map(publish, nodes * 2))
    assert sorted(each for some in positions for each in some) == list(range(1, 101))


@needs_pgbouncer
async def test_a_default_isolation_that_changes_later_fails_no_statement(stack, database, sql):
    pooled = await stack.enter_async_context(pgbouncer(database, size=1))
    db = Database(await reach(pooled, 30))
    stack.push_async_callback(db.close)
    await db.run("SET default_transaction_isolation = 'repeatable read'")
    grow = "UPDATE inorder.installation SET max_event_bytes = max_event_bytes + 1 RETURNING 1"
    async with sql.transaction():
        await sql.execute(grow)
        waiting = asyncio.create_task(db.value(grow))
        await until(partial(lock_waiters, sql))
    assert await waiting == 1


@pytest.fixture
async def login(databases, database, sql):
    """The URL of a login that becomes the schema's owner by `SET role`."""
    name = f"r{uuid.uuid4().hex}"
    await sql.execute(
        f"""
        CREATE ROLE {name}_owner; CREATE ROLE {name} LOGIN PASSWORD 'secret' IN ROLE {name}_owner;
        ALTER ROLE {name} SET role = {name}_owner;
        GRANT ALL ON SCHEMA inorder TO {name}_owner;
        GRANT ALL ON ALL TABLES IN SCHEMA inorder TO {name}_owner;
        GRANT ALL ON ALL FUNCTIONS IN SCHEMA inorder TO {name}_owner
        """
    )
    yield f"{database}{'&' if urlsplit(database).query else '?'}user={name}&password=secret"
    await sql.execute(f"DROP OWNED BY {name}, {name}_owner; DROP ROLE {name}, {name}_owner")


async def test_the_lock_watch_works_after_set_role(login, stack, monkeypatch):
    monkeypatch.setattr(lock_watch, "_END", lock_watch._END.replace("5 seconds", "0 seconds"))
    address, health = await reach(login, 30), Health()
    stuck, db = await address.connect(), Database(address, 1)
    stack.push_async_callback(db.close)
    stack.push_async_callback(health.stop)
    assert await stuck.fetchval("SELECT current_user <> session_user")

    async def silence():
        await until(lambda: stuck.is_closed(), "the session to be ended")
        yield b""

    # The server waits for its client in the middle of a statement that has written.
    await stuck.execute("BEGIN; INSERT INTO inorder.workers VALUES ('stuck', now())")
    lock_watch.watch_for_stuck_sessions(db, health)
    with pytest.raises((asyncpg.PostgresError, asyncpg.InterfaceError, OSError)):
        await stuck.copy_to_table("workers", schema_name="inorder", source=silence())


async def test_without_the_right_to_end_sessions_a_node_is_ready_and_doctor_names_it(
    login, node, sql, caplog
):
    await sql.execute("REVOKE EXECUTE ON FUNCTION pg_terminate_backend FROM PUBLIC")
    api = await node(login, role="api")
    await until(lambda: "may not end" in caplog.text)
    assert await api.get("/readyz") == {"status": "ok"}
    said = (await doctor(login))["privileges"]
    await sql.execute(said.split("`")[1])
    assert "pg_terminate_backend" in said and "privileges" not in await doctor(login)
    async with connect(login) as granted:
        await granted.execute("SET ROLE NONE; SELECT pg_terminate_backend(NULL)")

import asyncio
import uuid
from pathlib import Path
from urllib.parse import quote, urlsplit

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from standardwebhooks import Webhook

import api.tables  # noqa: F401 - declares the last of the tables
import migrations
from base.errors import StartupError
from base.postgres.connecting import reach
from inorder.server.schema import ensure_schema, known_revisions, upgrade
from migrations.runner import with_sqlalchemy
from streams.tables import metadata
from tests.support.client import System
from tests.support.commands import inorder
from tests.support.nodes import node_in_process
from tests.support.postgres import connect

# Rows as each release stored them, with the tests' secret key.
SAMPLES = Path(__file__).parent / "stored"


def test_there_is_one_head_and_file_names_give_the_order():
    scripts = ScriptDirectory(str(Path(migrations.__file__).parent))
    assert scripts.get_heads() == known_revisions()[-1:]
    assert [each.revision for each in scripts.walk_revisions()] == known_revisions()[::-1]


async def test_the_migrated_schema_is_the_declared_one(database):
    def ours(name, kind, _):
        return name == "inorder" if kind == "schema" else name != "alembic_version"

    def differences(connection):
        options = {"include_schemas": True, "include_name": ours, "compare_server_default": True}
        return compare_metadata(MigrationContext.configure(connection, opts=options), metadata)

    assert await with_sqlalchemy(await reach(database, 10), differences) == []


async def test_nodes_that_start_together_migrate_once_and_only_in_their_schema(databases, tmp_path):
    async with databases.fresh(migrated=False) as url:
        results = await asyncio.gather(
            *(inorder(tmp_path, "migrate", database_url=url) for _ in range(3))
        )
        assert [(each.returncode, each.stderr) for each in results] == [(0, "")] * 3
        async with connect(url) as sql:
            assert await sql.fetchval("SELECT count(*) FROM inorder.tenants") == 1
            assert await sql.fetch("SELECT FROM pg_tables WHERE schemaname = 'public'") == []


async def test_a_newer_schema_is_refused(database, sql):
    await sql.execute("UPDATE inorder.alembic_version SET version_num = '9999'")
    with pytest.raises(StartupError, match="newer than this Inorder"):
        await ensure_schema(await reach(database, 10), migrate=True)


async def test_an_ordinary_role_with_an_escaped_password_is_enough(databases, session, receiver):
    role, password = f"owner_{uuid.uuid4().hex}", "p@ss%w/ord:€"
    async with databases.fresh(migrated=False) as admin_url, connect(admin_url) as admin:
        await admin.execute(f"CREATE ROLE {role} LOGIN PASSWORD '{password}'")
        try:
            parts = urlsplit(admin_url)
            host = parts.netloc.rpartition("@")[2]
            url = parts._replace(netloc=f"{role}:{quote(password, safe='')}@{host}").geturl()
            with pytest.raises(StartupError, match="permission denied"):
                await ensure_schema(await reach(url, 10), migrate=True)
            await admin.execute(f"CREATE SCHEMA inorder AUTHORIZATION {role}")
            async with node_in_process(session, url) as client:
                await client.system(receiver.url)
                await client.publish()
                assert (await receiver.wait_for(1))[0].position == 1
        finally:
            await admin.execute(f"DROP OWNED BY {role} CASCADE; DROP ROLE {role}")


@pytest.mark.parametrize("revision", sorted(file.stem for file in SAMPLES.iterdir()))
async def test_rows_stored_by_each_release_open_whole(databases, session, receiver, revision):
    async with databases.fresh(migrated=False) as url:
        await upgrade(await reach(url, 10), revision)
        async with connect(url) as sql:
            await sql.execute((SAMPLES / f"{revision}.sql").read_text())
        async with node_in_process(session, url) as operator:
            [status] = await operator.using("ino_stored").listed("/api/systems")
            assert (status["state"], status["cursor"], status["lag"]) == ("halted", 1, 2)
            assert (status["failure"]["status"], status["alert"]["state"]) == (400, "sent")
            system = System(operator, status["id"], status["webhooks"])
            assert [len(await system.listed(what)) for what in ("attempts", "history")] == [2, 4]
            await operator.patch(system.webhook_path(), {"url": receiver.url})
            await system.start()
            await operator.publish()
            await system.caught_up()
    assert receiver.sent() == [2, 3, 4]
    first = receiver.requests[0]
    assert (
        Webhook("whsec_c3RvcmVkIGJ5IGEgcmVsZWFzZQ==").verify(first.body, first.headers)["sequence"]
        == 2
    )
    assert first.body.endswith(b'"attributes":{"app":"web"},"data":{"n": 1}}')
    assert first.headers["x-token"] == "stored"

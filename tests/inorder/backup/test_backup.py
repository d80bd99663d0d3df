"""`inorder backup`, `inorder restore` and `inorder mark-restored`."""

import asyncio
import shutil
import stat
import zipfile
from pathlib import Path

import pytest
from standardwebhooks import Webhook

from base.errors import Conflict, InorderError, Invalid
from base.postgres.connecting import reach
from inorder.backup import commands
from inorder.server.schema import upgrade
from inorder.server.settings import Settings
from tests.support.client import SECRET_KEY
from tests.support.commands import inorder, one_line
from tests.support.nodes import node_in_process, vault
from tests.support.pgbouncer import MISSING, PGBOUNCER, pgbouncer
from tests.support.postgres import connect
from tests.support.waiting import until

RELEASED = Path(__file__).parents[2] / "migrations/stored/0001.sql"
EMBEDDED = {"database_url": None, "secret_key": None}


async def backup(url, file, overwrite=False):
    settings = Settings(database_url=url, secret_key=SECRET_KEY)
    lines = await asyncio.to_thread(
        commands.backup, settings, file, overwrite=overwrite, with_key=True
    )
    return " ".join(lines)


async def restore(url, file, key=SECRET_KEY):
    settings = Settings(database_url=url, secret_key=key)
    return " ".join(await asyncio.to_thread(commands.restore, settings, file))


async def contents(url, *, without):
    async with connect(url) as sql:
        names = await sql.fetch("SELECT tablename FROM pg_tables WHERE schemaname = 'inorder'")
        return {
            name: sorted(row[0] for row in await sql.fetch(f"SELECT t::text FROM inorder.{name} t"))
            for (name,) in names
            if name not in without
        }


@pytest.fixture
def file(tmp_path):
    (tmp_path / "backups").mkdir()
    return tmp_path / "backups/a backup"


@pytest.fixture
async def empty(databases):
    async with databases.fresh(migrated=False) as url:
        yield url


async def test_an_embedded_database_is_backed_up_while_it_runs_and_restored(
    serve, receiver, tmp_path, file
):
    old = await serve(**EMBEDDED)
    system = await old.api.system(receiver.url)
    await old.api.publish(count=3)
    await system.caught_up()
    made = await inorder(tmp_path, "backup", file)
    assert "3 events" in made.stdout and "includes the generated secret key" in made.stdout
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    await old.api.publish(count=2)
    await system.caught_up()
    assert "already holds a database" in one_line(await inorder(tmp_path, "restore", file))
    await old.stop()

    restored = await inorder(tmp_path, "restore", file, "--data-dir", "new")
    assert "gap after position 3" in restored.stdout and not restored.stderr
    new = await serve("--data-dir", "new", **EMBEDDED)
    [receipt] = await new.api.publish()
    assert receipt["position"] > 5 and f"resumes at {receipt['position']}." in restored.stdout
    last = (await receiver.wait_for(6))[-1]
    assert Webhook(system.webhooks[0]["secret"]).verify(last.body, last.headers)["sequence"] == 4

    await new.stop()
    shutil.copytree(tmp_path / "new", tmp_path / "copy", copy_function=shutil.copy2)
    for path in (tmp_path / "copy/postgres", *(tmp_path / "copy/postgres").rglob("*")):
        owner = (tmp_path / "new/postgres").stat()
        shutil.chown(path, owner.st_uid, owner.st_gid)
    marked = await inorder(tmp_path, "mark-restored", "--data-dir", "copy")
    assert f"gap after position {receipt['position']}," in marked.stdout, marked.stderr
    assert "--data-dir" in one_line(await inorder(tmp_path, "backup", "x", "--data-dir", "typo"))
    assert not {"x", "typo"} & {path.name for path in tmp_path.iterdir()}


@pytest.mark.skipif(PGBOUNCER is None, reason=MISSING)
async def test_every_row_comes_back_through_a_pooler(database, empty, session, receiver, sql, file):
    async with node_in_process(session, database) as api:
        receiver.respond = lambda delivery: 400 if delivery.position == 3 else 200
        system = await api.system(receiver.url)
        await api.publish(count=5, key="tab\t line\n \\N \\. 😀", attributes={"a": "\\"})
        await system.halted()
    await sql.execute("SELECT inorder.publish('user', 'created', '2')")
    async with pgbouncer(database) as source, pgbouncer(empty) as target:
        assert "does not include the secret key" in await backup(source, file)
        await restore(target, file)
    changed = {"logs", "gaps"}
    assert await contents(empty, without=changed) == await contents(database, without=changed)

    async with node_in_process(session, empty) as system.api, connect(empty) as restored:
        receiver.respond = 200
        await system.start()  # Adds a row of history, whose sequence must have moved on.
        await until(lambda: len(receiver.accepted()) == 6)
        with pytest.raises(Exception, match="append-only"):
            await restored.execute("DELETE FROM inorder.events")


async def test_a_backup_under_load_is_one_snapshot(api, database, empty, file):
    async def publish():
        while True:
            await api.publish(count=3)

    await api.publish()
    publishing = asyncio.create_task(publish())
    await backup(database, file)
    publishing.cancel()
    await restore(empty, file)
    async with connect(empty) as sql:
        count, newest = await sql.fetchrow("SELECT count(*), max(position) FROM inorder.events")
        assert count == newest == await sql.fetchval("SELECT after FROM inorder.gaps")


async def test_restoring_one_backup_twice_reuses_no_position(
    api, database, databases, session, file
):
    await api.publish()
    await backup(database, file)
    positions = [receipt["position"] for receipt in await api.publish(count=50)]
    for _ in range(2):
        async with databases.fresh() as migrated:
            await restore(migrated, file)
            async with node_in_process(session, migrated, role="api") as restored:
                positions += [receipt["position"] for receipt in await restored.publish(count=50)]
    assert positions == sorted(set(positions))


async def test_a_backup_from_before_an_upgrade_is_migrated(databases, database, empty, file):
    async with databases.fresh(migrated=False) as old, connect(old) as sql:
        await upgrade(await reach(old, 30), "0001")
        await sql.execute(RELEASED.read_text())
        await sql.execute(
            "UPDATE inorder.installation SET secret_key_check = $1", vault(SECRET_KEY).check
        )
        events = await sql.fetch("SELECT id, data FROM inorder.events ORDER BY 1")
        await backup(old, file)
    with pytest.raises(Conflict, match="DROP SCHEMA"):
        await restore(database, file)
    assert "Set INORDER_SECRET_KEY" in await restore(empty, file, key=None)
    async with connect(empty) as sql:
        assert events == await sql.fetch("SELECT id, data FROM inorder.events ORDER BY 1") != []
        assert await sql.fetchval("SELECT bool_and(cause = 'restore') FROM inorder.gaps")


async def test_nothing_is_overwritten(api, database, empty, file):
    await api.publish()
    file.write_text("precious")
    with pytest.raises(Conflict, match="--force"):
        await backup(database, file)
    for url, target, cause in (
        (empty, file, "nothing to back up"),
        (database, file.parent, "not an ordinary file"),
        (database, file.parent / "missing/file", "No such file"),
    ):
        with pytest.raises(InorderError, match=cause):
            await backup(url, target, overwrite=True)
    assert (file.read_text(), list(file.parent.iterdir())) == ("precious", [file])

    await backup(database, file, overwrite=True)
    await api.publish()
    with pytest.raises(Conflict, match="already in use"):
        await restore(database, file)
    with pytest.raises(Conflict, match="is not the key"):
        await restore(empty, file, key="w" * 32)
    assert (await api.publish())[0]["position"] == 3


async def test_a_damaged_or_foreign_file_touches_no_database(api, database, empty, file):
    await api.publish(count=200)
    await backup(database, file)
    good = file.read_bytes()
    with zipfile.ZipFile(file) as archive:
        middle = archive.getinfo("tables/events.tsv").header_offset + 300
    with zipfile.ZipFile(file, "w") as other:
        other.writestr("readme", "Something else")
    for data, cause in (
        (file.read_bytes(), "not a file from `inorder backup`"),
        (good[:-30], "truncated or damaged"),
        (good[: len(good) // 2], "truncated or damaged"),
        (good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :], "truncated or damaged"),
        (b"", "It is empty"),
        (b"PGDMP\x01\x0f", "pg_restore"),
        (b"--\n-- PostgreSQL database dump\n", "psql"),
    ):
        file.write_bytes(data)
        with pytest.raises(Invalid, match=cause):
            await restore(empty, file)
    async with connect(empty) as sql:
        assert await sql.fetchval("SELECT to_regnamespace('inorder')") is None

"""The commands on Citus: distribute, migrate, doctor, backup and restore."""

import json
import shutil
from zipfile import ZipFile

import asyncpg
import pytest

from base.postgres.connecting import reach
from inorder.server.schema import known_revisions
from migrations import runner
from tests.citus.cluster import citus_cluster
from tests.support.client import SECRET_KEY, System
from tests.support.commands import inorder
from tests.support.nodes import node_in_process
from tests.support.postgres import connect

_DISTRIBUTED = "SELECT logicalrelid::text FROM pg_dist_partition WHERE partmethod = 'h'"
_LATER = '''
from alembic import op

revision, down_revision = "9000", "{}"
INDEXES = {{"events_later": "inorder.events (tenant, timestamp)"}}


def upgrade():
    op.execute("ALTER TABLE inorder.events ADD COLUMN later int")
    op.execute("""
        CREATE TABLE inorder.notes (
            tenant text COLLATE "C", system_id text COLLATE "C", PRIMARY KEY (tenant, system_id),
            FOREIGN KEY (tenant, system_id) REFERENCES inorder.systems ON DELETE CASCADE)""")
'''


async def command(folder, url, *words):
    return await inorder(folder, *words, database_url=url, secret_key=SECRET_KEY)


async def cluster_findings(folder, url):
    findings = json.loads((await command(folder, url, "doctor", "--json")).stdout)
    return [(f["result"], f["detail"]) for f in findings if f["check"] == "cluster"]


async def test_a_database_in_use_is_distributed_whole_and_only_once(
    cluster, session, receiver, tmp_path
):
    async with node_in_process(session, cluster.url, data_dir=tmp_path) as api:
        await api.post("/api/tenants", {"id": "acme"})
        apis = [api, api.using(tenant="acme")]
        systems = [await each.system(f"{receiver.url}/{n}") for n, each in enumerate(apis)]
        for each, system in zip(apis, systems, strict=True):
            await each.publish(count=3, key="ada")
            await system.caught_up()
        reader = await apis[1].new_key("read")
        before = await reader.get("/api/events?after=0")
        assert [result for result, _ in await cluster_findings(tmp_path, cluster.url)] == ["warn"]

        first = await command(tmp_path, cluster.url, "distribute", "--shards", "4")
        assert "tables by tenant, in 4 shards on 2 nodes." in first.stdout, first.stderr
        again = await command(tmp_path, cluster.url, "distribute")
        assert (again.returncode, "already distributed" in again.stdout) == (0, True)
        other = await command(tmp_path, cluster.url, "distribute", "--shards", "8")
        assert (other.returncode, "in 4 shards" in other.stderr) == (1, True)
        on_worker = await command(tmp_path, cluster.workers[0].url, "distribute")
        assert "This is a Citus worker" in on_worker.stderr

        assert await reader.get("/api/events?after=0") == before
        for n, (each, system) in enumerate(zip(apis, systems, strict=True)):
            assert (await each.publish())[0]["position"] == 4
            await system.caught_up()
            assert receiver.accepted(f"/{n}") == [1, 2, 3, 4]
        await api.system()  # Its number continues from those before.
    assert await cluster.coordinator.value("SELECT count(DISTINCT slot) FROM inorder.systems") == 3
    # No copy of an event stays behind on the coordinator.
    assert await cluster.coordinator.value("SELECT pg_relation_size('inorder.events')") == 0


async def test_a_cluster_can_begin_as_one_server(session, tmp_path):
    async with citus_cluster(workers=0) as cluster:
        assert "has no workers" in (await command(tmp_path, cluster.url, "distribute")).stderr
        await cluster.coordinator.value(
            "SELECT citus_set_node_property(nodename, nodeport, 'shouldhaveshards', true) "
            "FROM pg_dist_node"
        )
        for expected in ("in 2 shards on 1 node.", "already distributed"):
            result = await command(tmp_path, cluster.url, "distribute", "--shards", "2")
            assert expected in result.stdout, result.stderr
        async with node_in_process(session, cluster.url, role="api") as api:
            await api.publish()
            result = await command(tmp_path, cluster.url, "backup", "backup")
            assert "1 event," in result.stdout, result.stderr
            assert not [n for n in ZipFile(tmp_path / "backup").namelist() if "events_" in n]
            await cluster.move("default", await cluster.add_worker())
            assert (await api.publish())[0]["position"] == 2


async def test_the_log_is_append_only_from_every_node_and_after_a_move(distributed, session):
    async with node_in_process(session, distributed.url, role="api") as api:
        await api.publish()
    await distributed.move("default", await distributed.add_worker())
    home = await distributed.worker_of("default")
    shard = await home.value(
        "SELECT shard_name('inorder.events', "
        "get_shard_id_for_distribution_column('inorder.events', 'default'::text))"
    )
    places = [(server, "inorder.events") for server in distributed.all] + [(home, shard)]
    for server, table in places:
        async with connect(server.url) as sql:
            await sql.execute("SET citus.enable_manual_changes_to_shards = on")
            for change in ("UPDATE {} SET data = '1'", "DELETE FROM {}", "TRUNCATE {}"):
                with pytest.raises(asyncpg.RestrictViolationError, match="append-only"):
                    await sql.execute(change.format(table))
    assert await distributed.coordinator.value("SELECT count(*) FROM inorder.events") == 1


async def test_a_later_migration_reaches_the_shards_and_its_table_is_distributed(
    distributed, session, tmp_path, monkeypatch
):
    folder, latest = shutil.copytree(runner._FOLDER, tmp_path / "m"), known_revisions()[-1]
    (folder / "versions" / "9000_later.py").write_text(_LATER.format(latest))
    monkeypatch.setattr(runner, "_FOLDER", folder)
    async with node_in_process(session, distributed.url, role="api") as api:
        system = await api.system()
        await runner.migrate(await reach(distributed.url, 30), latest, "head")
        assert (await api.publish())[0]["position"] == 1
        async with connect(distributed.url) as sql:
            assert "inorder.notes" in {row[0] for row in await sql.fetch(_DISTRIBUTED)}
            assert await sql.fetchval("SELECT count(*) FROM inorder.events WHERE later IS NULL")
            assert await sql.fetchval("SELECT to_regclass('inorder.events_later')::text")
            await sql.execute("INSERT INTO inorder.notes VALUES ('default', $1)", system.id)
            await api.delete(system.path)
            assert await sql.fetch("TABLE inorder.notes") == []


async def test_doctor_names_what_is_wrong_with_the_cluster(distributed, tmp_path):
    for server in distributed.workers:  # The tests' servers run without it.
        await server.stop()
        await server.start(fsync="on")
    [(result, detail)] = await cluster_findings(tmp_path, distributed.url)
    assert result == "ok" and "4 shards on 2 nodes" in detail
    careless, down = distributed.workers
    await distributed.coordinator.value("CREATE TABLE inorder.extra (tenant text PRIMARY KEY)")
    await careless.value("ALTER SYSTEM SET synchronous_commit = off")
    await careless.value("SELECT pg_reload_conf()")
    await down.crash()
    found = await cluster_findings(tmp_path, distributed.url)
    failures = " ".join(detail for result, detail in found if result == "fail")
    for expected in ("extra", f"{careless.port} has synchronous_commit", f"{down.port} does not"):
        assert expected in failures


async def test_a_backup_is_restored_before_distributing(distributed, session, receiver, tmp_path):
    async with node_in_process(session, distributed.url, data_dir=tmp_path) as api:
        await api.post("/api/tenants", {"id": "acme"})
        system = await api.using(tenant="acme").system(receiver.url, start=False)
        await api.publish(count=2)
        await system.api.publish(count=3)
        result = await command(tmp_path, distributed.url, "backup", "backup")
        assert "5 events" in result.stdout, result.stderr
    await distributed.coordinator.value("DROP SCHEMA inorder CASCADE")
    assert (await command(tmp_path, distributed.url, "distribute")).returncode == 0
    refused = await command(tmp_path, distributed.url, "restore", "backup")
    assert refused.returncode and "inorder distribute" in refused.stderr
    await distributed.coordinator.value("DROP SCHEMA inorder CASCADE")
    for words in (("restore", "backup"), ("distribute", "--shards", "4"), ("mark-restored",)):
        result = await command(tmp_path, distributed.url, *words)
        assert result.returncode == 0, result.stderr
    async with node_in_process(session, distributed.url, data_dir=tmp_path) as api:
        system = System(api.using(tenant="acme"), system.id)
        await system.start()
        await system.caught_up()
        assert receiver.accepted() == [1, 2, 3]
        gaps = (await api.get("/api/tenants/acme"))["gaps"]
        assert [gap["cause"] for gap in gaps] == ["restore", "restore"]

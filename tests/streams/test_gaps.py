"""Restores, the size of a gap, and reading around gaps and missing rows."""

import asyncio
import subprocess
from datetime import UTC, datetime, timedelta

from inorder.server.binaries import installed_binaries
from streams.gaps import check_log, mark_restored
from streams.retention import prune_events
from systems.manage.retention import first_needed
from tests.support.client import System
from tests.support.nodes import node_in_process
from tests.support.postgres import age_the_log, connect, with_permit
from tests.support.waiting import until

TENANT = "/api/tenants/default"


async def run(program, *arguments, input=None):
    command = [installed_binaries() / program, *arguments]
    done = await asyncio.to_thread(subprocess.run, command, input=input, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


async def positions(api, count=1):
    return [receipt["position"] for receipt in await api.publish(count=count)]


async def pruned(api):
    await prune_events(api.services.db, first_needed)
    return (await api.get(TENANT))["prunedThrough"]


async def test_restoring_one_dump_twice_reuses_no_position(databases, database, session, receiver):
    async with node_in_process(session, database) as api:
        system = await api.system(receiver.url)
        issued = await positions(api, 2)
        await system.caught_up()
        dump = await run("pg_dump", "--schema=inorder", database)
        issued += await positions(api, 2)
        await system.caught_up()
    for _ in range(2):
        async with databases.fresh(migrated=False) as url:
            await run("psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", url, input=dump)
            async with connect(url) as sql:
                await sql.execute("DELETE FROM inorder.workers")  # So as not to wait for a lease.
            async with node_in_process(session, url, lossless_failover=True) as api:
                [gap] = (await api.get(TENANT))["gaps"]
                assert (gap["after"], gap["cause"]) == (2, "restore")
                issued += await positions(api, 2)
                # A request that is under way when a gap is made would be repeated.
                await System(api, system.id).caught_up()
                # Further gaps in this life must not carry it past the next one.
                for _ in range(3):
                    await mark_restored(api.services.db)
                issued += await positions(api, 2)
                await receiver.wait_for(len(issued))
    assert receiver.sent() == issued == sorted(set(issued))


async def test_a_gap_grows_with_the_time_since_the_database_was_last_alive(node, sql):
    api = await node(role="api")
    db = api.services.db

    async def jump(alive_at):
        async with db.transaction() as tx:
            await tx.run(f"UPDATE inorder.logs SET alive_at = {alive_at}")
            gap = await check_log(tx, "default", restored=True)
        return gap.next - gap.after

    assert 45e6 < await jump("now() - interval '1 minute'") < 100e6
    assert 1.5e13 < await jump("now() - interval '1 year'") < 1.6e13
    # With a clock that is far behind, the time is unknown.
    assert await jump("now() + interval '1 year'") > 1e9
    await jump("now() - interval '2000 years'")
    assert await positions(api) < [2**53]

    # A node keeps a quiet log's time current, so that its gap is no larger than a busy one's.
    for wrong in ("- interval '1 year'", "+ interval '1 year'"):
        await sql.execute(f"UPDATE inorder.logs SET alive_at = now() {wrong}")
        recent = "SELECT abs(extract(epoch FROM now() - alive_at)) < 61 FROM inorder.logs"
        await until(lambda: sql.fetchval(recent), "the time to be renewed")  # noqa: B023


async def test_a_waiting_reader_and_a_worker_pass_a_gap_that_another_node_made(node, receiver):
    api = await node(role="api")
    await node(role="worker")
    system = await api.system(receiver.url)
    await api.publish()
    await system.caught_up()
    waiting = asyncio.create_task(api.get("/api/events?after=5&wait=30"))
    gap = (await mark_restored(api.services.db))["default"]
    assert await positions(api) == [gap.next]
    assert [event["position"] for event in (await waiting)["data"]] == [gap.next]
    await receiver.wait_for(2)
    assert receiver.sent() == [1, gap.next]


async def test_retention_and_time_lookups_step_over_a_gap(node, receiver, sql):
    api = await node(role="api")
    await api.publish(count=3)
    await mark_restored(api.services.db)
    older = await positions(api, 2)
    await age_the_log(sql)
    await mark_restored(api.services.db)
    recent = await positions(api, 2)
    system = await api.system(receiver.url, start=False)
    await system.post("seek", {"to": (datetime.now(UTC) - timedelta(days=1)).isoformat()})
    await api.patch(TENANT, {"retentionDays": 5})
    assert await pruned(api) == older[-1]
    assert [event["position"] for event in (await api.get("/api/events"))["data"]] == recent
    await system.start()
    await node(role="worker")
    await system.caught_up()
    assert receiver.sent() == recent


async def test_a_missing_row_does_not_count_as_expired(node, sql):
    api = await node(role="api")
    await api.publish(count=100)
    await with_permit(sql, "pruning", "DELETE FROM inorder.events WHERE position IN (1, 50)")
    await api.patch(TENANT, {"retentionDays": 365})
    assert await pruned(api) == 0
    assert await sql.fetchval("SELECT count(*) FROM inorder.events") == 98
    for after in (0, 49):
        page = await api.get(f"/api/streams/user/events?after={after}&limit=1")
        assert page["next"] == after + 2


async def test_a_stream_keeps_its_sequence_when_all_its_events_are_pruned(node, sql):
    api = await node(role="api")
    await api.publish("old/x", count=3)
    await age_the_log(sql)
    await api.patch(TENANT, {"retentionDays": 1})
    assert await pruned(api) == 3
    assert await api.listed("/api/streams") == [{"name": "old", "sequence": 3}]
    assert (await api.publish("old/x"))[0]["sequence"] == 4
    assert await api.listed("/api/streams") == [{"name": "old", "sequence": 4}]

"""A worker of the cluster stops, fails over, or gives up its shards."""

import asyncio
import signal
from contextlib import AsyncExitStack, contextmanager

import psutil

from systems.model.context import Context, editing
from tests.support.nodes import node_in_process
from tests.support.postgres import connect
from tests.support.waiting import until


async def gaps(api, tenant):
    return [gap["cause"] for gap in (await api.get(f"/api/tenants/{tenant}"))["gaps"]]


async def published(api):
    """Returns the event's position. Until the cluster has settled, it may be refused."""
    event = {"stream": "user", "type": "created", "data": 1}

    async def attempt():
        reply = await api.send("POST", "/api/events", [event])
        assert reply.status in (201, 503), reply.body
        return reply.status == 201 and reply.json["data"][0]["position"]

    return await until(attempt)


async def ready(api):
    return (await api.send("GET", "/readyz")).status == 200


@contextmanager
def frozen(server):
    postmaster = psutil.Process(server.process.pid)
    postmaster.send_signal(signal.SIGSTOP)
    children = postmaster.children()
    try:
        for process in children:
            process.send_signal(signal.SIGSTOP)
        yield
    finally:
        for process in (*children, postmaster):
            process.send_signal(signal.SIGCONT)


async def test_other_tenants_carry_on_while_a_worker_is_down(
    distributed, session, receiver, mail, tmp_path, caplog
):
    settings = {"data_dir": tmp_path, "smtp_url": mail.url, "prune_seconds": 1}
    down = await distributed.worker_of("default")
    async with node_in_process(session, distributed.url, **settings) as api:
        await api.post("/api/tenants", {"id": "acme", "retentionDays": 1})
        acme = api.using(tenant="acme")
        keys = [(await each.new_key("publish")).key for each in (api, acme)]
        await acme.system(f"{receiver.url}/old")
        await api.system(f"{receiver.url}/down")
        answer = receiver.hold()
        await api.publish(count=2)
        await receiver.wait_for(1, "/down")
        await down.crash()
        answer.set()  # This progress cannot be recorded.
        assert await published(api.using(keys[1])) == 1
        await receiver.wait_for(1, "/old")
        await api.refused(503, "POST", "/api/events", {"stream": "a", "type": "b", "data": 1})
        await until(lambda: ready(api))

    async with node_in_process(session, distributed.url, **settings) as api:
        acme = api.using(tenant="acme")
        # Its key may well be valid, so the response must not be a 401.
        await api.using(keys[0]).refused(503, "GET", "/api/streams")
        receiver.respond = lambda delivery: 400 if delivery.path == "/new" else 200
        new = await acme.system(f"{receiver.url}/new")
        assert await published(api.using(keys[1])) == 2
        async with connect(distributed.url) as sql:
            await sql.execute("SELECT inorder.publish('user', 'created', '1', tenant => 'acme')")
        await new.halted()
        await mail.wait_for(1)
        await until(lambda: receiver.accepted("/old") == [1, 2, 3])
        await until(lambda: ready(api))
        await until(lambda: not api.services.health._faults, lambda: api.services.health._faults)
        metrics = (await api.send("GET", "/metrics")).body.decode()
        assert "inorder_database_up 1" in metrics
        assert "inorder_database_shards_unreachable 0" not in metrics

        await distributed.start(down)
        assert await published(api.using(keys[0])) == 3
        await until(lambda: receiver.sent("/down") == [1, 1, 2, 3])
        assert await gaps(api, "default") == []
        await api.using("ino_unknown").refused(401, "GET", "/api/streams")
    assert [record for record in caplog.records if record.exc_info] == []


async def test_other_tenants_carry_on_while_a_worker_is_silent(
    distributed, session, receiver, tmp_path
):
    settings = {"data_dir": tmp_path, "database_timeout_seconds": 4}
    async with node_in_process(session, distributed.url, **settings) as api:
        await api.post("/api/tenants", {"id": "acme"})
        acme = api.using(tenant="acme")
        key = await acme.new_key("publish")
        with frozen(await distributed.worker_of("default")):
            await acme.system(receiver.url)
            position = await published(key)
            await until(lambda: position in receiver.accepted())
            await until(lambda: ready(api))


async def test_a_workers_failover_makes_a_gap_for_its_tenants_only(distributed, session):
    old = await distributed.worker_of("default")
    async with node_in_process(session, distributed.url, role="api") as api:
        await api.post("/api/tenants", {"id": "acme"})
        await api.using(tenant="acme").publish()
        await api.publish(count=2)
        replica = await old.replica()
        await replica.catch_up_with(old)
        await replica.cut_replication()
        await api.publish(count=3)
    # No node is left that has seen the lost positions.
    await old.crash()
    await replica.promote()
    await distributed.coordinator.value(
        f"SELECT citus_update_node(nodeid, '127.0.0.1', {replica.port}) "
        f"FROM pg_dist_node WHERE nodeport = {old.port}"
    )
    async with node_in_process(session, distributed.url, role="api") as api:
        assert await published(api) > 5
        [gap] = (await api.get("/api/tenants/default"))["gaps"]
        assert (gap["after"], gap["cause"]) == (2, "failover")
        assert await published(api.using(tenant="acme")) == 2
        assert await gaps(api, "acme") == []


async def test_moving_a_tenant_makes_no_gap(distributed, session, receiver, tmp_path):
    first, added = await distributed.worker_of("default"), await distributed.add_worker()
    async with node_in_process(session, distributed.url, data_dir=tmp_path) as api:
        system = await api.system(receiver.url)
        for position, target in enumerate((added, first), 1):
            assert await published(api) == position
            await distributed.move("default", target)
        assert await published(api) == 3
        await system.caught_up()
        assert (receiver.accepted(), await gaps(api, "default")) == ([1, 2, 3], [])


async def test_a_move_waits_for_an_edit_that_has_only_locked_its_rows(distributed, session):
    target = await distributed.worker_of("acme")
    waiting = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
    async with node_in_process(session, distributed.url, role="api") as api:
        system, parts = await api.system(), api.services
        context = Context(parts.db, "default", "test", parts.vault, parts.guard, parts.notifier)
        async with editing(context, system.id) as edit:
            # The usual mode takes the same lock at its end.
            move = asyncio.create_task(distributed.move("default", target, "block_writes"))

            async def move_is_waiting():
                await edit.tx.run("SELECT 1")  # An idle transaction would be ended.
                assert not move.done()
                return await distributed.coordinator.value(waiting)

            await until(move_is_waiting)
        await move


async def test_publishers_on_two_nodes_lose_nothing_to_moves(distributed, session):
    acknowledged, moving = [], True

    async def keep_publishing(api):
        while moving:
            acknowledged.append(await published(api))

    async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
        for _ in range(2):
            node = node_in_process(session, distributed.url, role="api")
            api = await stack.enter_async_context(node)
            tasks.create_task(keep_publishing(api))
        for _ in range(3):
            home = await distributed.worker_of("default")
            await distributed.move("default", next(w for w in distributed.workers if w is not home))
        moving = False
    logged = await distributed.coordinator.value(
        "SELECT array_agg(position ORDER BY position) FROM inorder.events WHERE tenant = 'default'"
    )
    assert logged == list(range(1, len(logged) + 1))
    assert len(set(acknowledged)) == len(acknowledged) > 0 and set(acknowledged) <= set(logged)

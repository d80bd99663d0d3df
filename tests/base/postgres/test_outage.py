"""The database goes away. That is no receiver's failure, so it spends no retry."""

import asyncio
from functools import partial

import pytest

from tests.chaos.replicated import Postgres
from tests.support.leases import until_expired, until_shared
from tests.support.proxy import Proxy
from tests.support.waiting import until

EVENT = {"stream": "user", "type": "created", "data": {}, "id": "during"}


async def readiness_is(api, status):
    return (await api.send("GET", "/readyz")).status == status


@pytest.mark.parametrize("fault", ["stopped", "silent"])
async def test_an_outage_shows_and_then_heals_by_itself(
    stack, serve, database, receiver, mail, tmp_path, fault
):
    if fault == "stopped":
        postgres = await stack.enter_async_context(Postgres(tmp_path / "own"))
        url, begin, end = postgres.url, postgres.crash, postgres.start
    else:
        proxy = await stack.enter_async_context(Proxy(database))
        url, begin, end = proxy.url, proxy.silence, proxy.heal
    process = await serve(database_url=url, database_timeout_seconds=3, lease_seconds=600)
    api = process.api
    system = await api.system(receiver.url, timeoutSeconds=60)
    gate = receiver.hold()
    await api.publish(count=3)
    await receiver.wait_for(1)

    await (begin() or asyncio.sleep(0))
    gate.set()
    reply = await api.send("POST", "/api/events", EVENT)
    assert (reply.status, reply.json["code"]) == (503, "database_unavailable")
    assert int(reply.headers["Retry-After"]) > 0
    assert await readiness_is(api, 503)
    assert (await api.send("GET", "/healthz")).status == 200
    await until(lambda: "ERROR delivery" in process.output, "the failure to be logged")
    assert receiver.sent() == [1], "nothing may leave before the last response is recorded"

    await (end() or asyncio.sleep(0))
    await until(partial(readiness_is, api, 200), "readiness")
    await api.post("/api/events", EVENT)
    status = await system.caught_up()
    assert (status["state"], status["failure"], mail.messages) == ("running", None, [])
    assert receiver.sent() == [1, 2, 3, 4]
    assert await system.listed("attempts?outcome=failed") == []
    assert "Traceback" not in process.output


async def test_a_worker_cut_off_past_its_lease_drops_its_request(proxy, node, receiver):
    api = await node(role="api")
    await node(proxy.url, role="worker", lease_seconds=2)
    system = await api.system(receiver.url, timeoutSeconds=300)
    dropped = asyncio.Event()

    async def hang(_):
        receiver.respond = 200
        proxy.silence()
        try:
            await asyncio.Event().wait()
        finally:
            dropped.set()

    receiver.respond = hang
    await api.publish(count=2)
    await until(dropped.is_set, "the worker to close its connection")
    await node(role="worker")
    assert (await system.caught_up())["failure"] is None
    assert receiver.sent() == [1, 1, 2]
    proxy.heal(resume=True)


async def test_the_first_worker_back_does_not_take_the_others_systems(
    stack, database, node, receiver, sql
):
    api = await node(role="api")
    proxies = [await stack.enter_async_context(Proxy(database)) for _ in range(2)]
    for proxy in proxies:
        await node(proxy.url, role="worker", lease_seconds=5)
    systems = [await api.system(f"{receiver.url}/{n}") for n in range(2)]
    await until_shared(sql, 1, 1)
    owners = partial(sql.fetch, "SELECT worker_id FROM inorder.systems ORDER BY id")
    before, gate = await owners(), receiver.hold()
    await api.publish()
    await receiver.wait_for(2)

    for proxy in proxies:
        proxy.silence()
    gate.set()
    await until_expired(sql)
    await api.publish()
    proxies[0].heal(resume=True)
    await receiver.wait_for(3)
    proxies[1].heal(resume=True)

    for n, system in enumerate(systems):
        await system.caught_up()
        assert receiver.sent(f"/{n}") == [1, 2]
    assert await owners() == before

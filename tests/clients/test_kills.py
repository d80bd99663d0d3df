"""Both libraries publish and receive while the server and the receivers are killed."""

import asyncio
import os
import random

from tests.clients.drivers import BlockingDriver, NodeDriver
from tests.clients.programs import SECRET, audited_example
from tests.inorder.cli.commands import logged
from tests.support.client import API_KEY
from tests.support.nodes import free_port
from tests.support.waiting import until

SEED = int(os.environ.get("INORDER_TEST_SEED", 1))
EVENTS = 120


async def test_each_event_takes_effect_exactly_once_and_in_order(
    serve, start, tmp_path, sql, database, node_app, stack
):
    server = await serve("--port", str(free_port()), lease_seconds=1)
    api = server.api
    python = await audited_example("plain", start, tmp_path, sql, database)
    node = await audited_example("express", start, tmp_path, sql, database, node_app)
    systems = []
    for (receiver, _), policy in ((python, {}), (node, {"lanes": 4, "batch": {"maxEvents": 3}})):
        await receiver.start()
        retry = {"schedule": [0.1] * 20 + [2] * 30}
        webhook = {"secret": SECRET}
        systems.append(await api.system(receiver.url, webhook=webhook, retry=retry, **policy))

    # Each kill waits for a seeded amount of progress, so that it lands in the middle of the work.
    moments = random.Random(SEED)
    returned = {"python": [], "node": []}

    async def publish(name, driver):
        client = await stack.enter_async_context(driver)
        for number in range(EVENTS):
            receipt = await client.publish(name, "t", number, key=f"{name}{number % 5}")
            returned[name].append(receipt["id"])

    async def kill_the_server(counts):
        for count in counts:
            await until(lambda count=count: sum(map(len, returned.values())) >= count, seconds=120)
            await server.kill()
            await server.start()

    async def kill_a_receiver(receiver, stored, counts):
        for count in counts:

            async def reached(count=count):
                return len(await stored()) >= count

            await until(reached, seconds=120)
            receiver.kill()
            await receiver.start()

    def seeded(how_many):
        return sorted(moments.sample(range(10, 2 * EVENTS - 40), how_many))

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(publish("python", BlockingDriver(server.url, API_KEY)))
        tasks.create_task(publish("node", NodeDriver(node_app, server.url, API_KEY)))
        tasks.create_task(kill_the_server(seeded(2)))
        tasks.create_task(kill_a_receiver(*python, seeded(4)))
        tasks.create_task(kill_a_receiver(*node, seeded(4)))
    for system in systems:
        await system.caught_up()

    log = await logged(api, "id")
    assert len(log) == 2 * EVENTS
    for ids in returned.values():
        assert [id for id in log if id in ids] == ids
    assert await python[1]() == log
    key_of = dict(zip(log, await logged(api, "key"), strict=True))
    assert sorted(await node[1](), key=key_of.get) == sorted(log, key=key_of.get)

"""Real worker processes that join, leave, die and freeze."""

import asyncio
import signal

import pytest

from tests.support.leases import until_shared
from tests.support.waiting import until

# A lease that no test outlasts, so whatever happens was not its running out.
LONG = 600


@pytest.fixture
async def api(node):
    return await node(role="api")


@pytest.fixture
def worker(serve):
    return lambda lease=LONG, **settings: serve("--role", "worker", lease_seconds=lease, **settings)


async def test_systems_spread_and_rebalance_with_no_repeated_request(api, worker, receiver, sql):
    async def slowly(_):
        await asyncio.sleep(0.02)
        return 200

    async def keep_publishing():
        while not done:
            await api.publish(count=3)
            await systems[0].caught_up()

    receiver.respond, done = slowly, False
    systems = [await api.system(f"{receiver.url}/{n}") for n in range(6)]
    first = await worker()
    await until_shared(sql, 6)
    publishing = asyncio.create_task(keep_publishing())

    second, _ = await asyncio.gather(worker(), worker())
    await until_shared(sql, 2, 2, 2)
    assert await first.stop() == 0
    await until_shared(sql, 3, 3)
    assert await second.stop() == 0
    await until_shared(sql, 6)

    done = True
    await publishing
    [last] = await api.publish()
    for n, system in enumerate(systems):
        await system.caught_up()
        assert receiver.sent(f"/{n}") == list(range(1, last["position"] + 1))


async def test_after_a_kill_only_the_request_under_way_is_repeated(api, worker, receiver, sql):
    systems = [await api.system(f"{receiver.url}/{n}") for n in range(2)]
    doomed, _ = await asyncio.gather(worker(lease=3), worker())
    await until_shared(sql, 1, 1)
    await api.publish(count=2)
    for system in systems:
        await system.caught_up()
    gate = receiver.hold()
    await api.publish(count=2)
    await receiver.wait_for(6)

    await doomed.kill()
    gate.set()
    for system in systems:
        assert (await system.caught_up())["failure"] is None
    assert sorted(receiver.sent(f"/{n}") for n in range(2)) == [[1, 2, 3, 3, 4], [1, 2, 3, 4]]
    assert {request.headers["inorder-attempt"] for request in receiver.requests} == {"1"}
    await until_shared(sql, 2)


async def test_sigterm_hands_over_each_system_once_its_request_is_recorded(
    api, worker, receiver, sql
):
    leaving = await worker(shutdown_seconds=LONG)
    busy = await api.system(receiver.url + "/busy", "user", timeoutSeconds=60)
    idle = await api.system(receiver.url + "/idle", "person")
    gate = receiver.hold()
    await api.publish("user/created", count=3)
    await receiver.wait_for(1)
    receiver.respond = 200

    leaving.send_signal(signal.SIGTERM)
    await until_shared(sql, 1)
    await api.publish("person/created")
    await worker()
    await idle.caught_up()
    assert receiver.sent("/busy") == [1]

    gate.set()
    await busy.caught_up()
    assert (receiver.sent("/busy"), receiver.sent("/idle")) == ([1, 2, 3], [4])
    await until(lambda: leaving.popen.poll() == 0, "a clean exit")


@pytest.mark.parametrize("late_answer", [200, 500])
async def test_a_thawed_worker_moves_no_cursor_and_spends_no_retry(
    api, node, worker, receiver, sql, late_answer
):
    frozen = await worker(lease=2)
    system = await api.system(receiver.url, timeoutSeconds=60)
    late = receiver.hold(late_answer)
    await api.publish(count=3)
    [first] = await receiver.wait_for(1)
    frozen.send_signal(signal.SIGSTOP)
    gate = receiver.hold()
    late.set()
    await until(lambda: first.status, "the response that waits for the frozen worker")
    await node(role="worker", lease_seconds=LONG)
    await receiver.wait_for(2)

    frozen.send_signal(signal.SIGCONT)
    await until(lambda: "taken over" in frozen.output, "the worker to learn of its loss")
    assert await frozen.stop() == 0
    status = await system.status()
    assert (status["state"], status["cursor"], status["failure"]) == ("running", 0, None)

    gate.set()
    await system.caught_up()
    assert receiver.sent() == [1, 1, 2, 3]


@pytest.mark.parametrize("impatient", ["worker", "receiver"])
async def test_a_timeout_during_a_freeze_spends_no_retry(api, worker, receiver, impatient):
    frozen = await worker()
    system = await api.system(receiver.url, timeoutSeconds=3 if impatient == "worker" else 60)

    async def freeze_the_sender(_):
        receiver.respond = 200
        frozen.send_signal(signal.SIGSTOP)
        return 408 if impatient == "receiver" else await asyncio.Event().wait()

    receiver.respond = freeze_the_sender
    await api.publish()
    await receiver.wait_for(1)
    await asyncio.sleep(3.1)
    frozen.send_signal(signal.SIGCONT)

    assert (await system.caught_up())["state"] == "running"
    assert [request.headers["inorder-attempt"] for request in receiver.requests] == ["1", "1"]
    assert await system.listed("attempts?outcome=failed") == []

"""One tenant's locks, and bodies that hang, hold up no other's deliveries."""

import asyncio

from systems.delivery.memory import Bodies, Body
from tests.support.lanes import publish_keys
from tests.support.postgres import connect, lock_waiters
from tests.support.waiting import until

KIB = 1024


async def test_a_lock_on_one_tenants_cursors_delays_no_other(api, receiver, database, sql):
    await api.post("/api/tenants", {"id": "acme"})
    acme = api.using(tenant="acme")
    locked = [await acme.system(f"{receiver.url}/acme") for _ in range(12)]
    healthy = await api.system(f"{receiver.url}/healthy")
    await acme.publish()
    for system in locked:
        await system.caught_up()
    async with connect(database) as locker, locker.transaction():
        await locker.execute("SELECT FROM inorder.cursors WHERE tenant = 'acme' FOR UPDATE")
        await acme.publish(count=2)
        await until(lambda: lock_waiters(sql))
        await api.publish(count=10)
        await healthy.caught_up()
        assert 3 not in receiver.sent("/acme")
    for system in locked:
        await system.caught_up()


async def test_large_bodies_wait_for_room_and_small_ones_do_not(node, receiver):
    api = await node(max_in_flight_bytes=1024 * KIB)
    gate = asyncio.Event()

    async def respond(request):
        if request.path != "/small":
            await gate.wait()
        return 200

    receiver.respond = respond
    large = [
        await api.system(f"{receiver.url}/large", f"s{n}", timeoutSeconds=120) for n in range(5)
    ]
    small = await api.system(f"{receiver.url}/small", "user")
    for n in range(5):
        await publish_keys(api, [None], f"s{n}", "x" * 250 * KIB)
    await receiver.wait_for(2, "/large")
    await api.publish(count=10)
    await small.caught_up()
    assert len(receiver.at("/large")) == 2
    gate.set()
    for system in large:
        await system.caught_up()
    assert [len(each.json["data"]) for each in receiver.at("/large")] == [250 * KIB] * 5


async def test_webhooks_and_systems_share_one_body(node, receiver):
    api = await node(max_in_flight_bytes=1024 * KIB)
    receiver.hold()
    for _ in range(3):
        system = await api.system(timeoutSeconds=120)
        for _ in range(4):
            await system.add_webhook(receiver.url)
    await publish_keys(api, [None], data="x" * 500 * KIB)
    assert len({each.body for each in await receiver.wait_for(12)}) == 1


async def test_room_is_kept_for_responsive_systems_and_for_other_tenants():
    bodies, never = Bodies(1600 * KIB), asyncio.Future()
    hanging = [bodies.try_hold(Body("a", n, 100 * KIB), False) for n in range(12)]
    assert [body is not None for body in hanging] == [True] * 9 + [False] * 3
    assert bodies.try_hold(Body("a", "responsive", 100 * KIB), True)
    other = bodies.try_hold(Body("b", "other", 100 * KIB), False)
    assert not bodies.try_hold(Body("b", "second", 100 * KIB), False)

    waiting = asyncio.create_task(bodies.wait_for(Body("a", "late", 200 * KIB), True, never))
    await asyncio.sleep(0)
    assert not waiting.done()
    bodies.release(other)
    assert (await waiting).key == "late"
    never.set_result(None)
    assert await bodies.wait_for(Body("a", "given up", 100 * KIB), False, never) is None


async def test_a_tenants_limit_on_systems_holds_in_a_race(api):
    await api.patch("/api/tenants/default", {"limits": {"systems": 2}})
    new = {"name": "crm", "ownerEmail": "ops@example.com"}
    replies = await asyncio.gather(*(api.send("POST", "/api/systems", new) for _ in range(6)))
    assert sorted(reply.status for reply in replies) == [201] * 2 + [409] * 4
    assert {reply.json.get("code") for reply in replies} == {None, "too_many_systems"}


async def test_a_tenants_large_retries_take_turns_and_delay_no_others():
    bodies, changed = Bodies(1 << 40), asyncio.Future()
    assert await bodies.pace_retry(Body("a", 1, 1 << 36), changed)
    waiting = asyncio.create_task(bodies.pace_retry(Body("a", 2, 100 * KIB), changed))
    assert await bodies.pace_retry(Body("a", 3, KIB), changed)
    assert await bodies.pace_retry(Body("b", 4, 100 * KIB), changed)
    await asyncio.sleep(0)
    assert not waiting.done()
    changed.set_result(None)
    assert not await waiting

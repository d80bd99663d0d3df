"""One tenant cannot take a pool from the others."""

import asyncio
import random
from collections import Counter

import pytest

from base.postgres.connecting import reach
from base.postgres.database import Database, Transaction
from base.postgres.slots import NO_TENANT, Slots
from tests.support.postgres import lock_waiters
from tests.support.waiting import until


async def test_a_tenant_that_waits_on_a_lock_leaves_connections_for_the_others(database, sql):
    db = Database(await reach(database, 60), 10)
    await sql.execute("SELECT pg_advisory_lock(1)")
    blocked = asyncio.gather(
        *(db.of("a").run("SELECT pg_advisory_xact_lock(1)") for _ in range(50))
    )

    async def eight_wait():
        return await lock_waiters(sql) == 8

    await until(eight_wait)
    async with db.of("b").transaction() as tx:
        assert isinstance(tx, Transaction) and tx.of("b") is tx
        assert await db.value("SELECT 1") == 1
    assert await lock_waiters(sql) == 8
    await sql.execute("SELECT pg_advisory_unlock(1)")
    await blocked
    await db.close()


async def test_a_freed_slot_goes_to_the_tenant_that_holds_the_fewest():
    slots, served = Slots(5), []
    assert all(slots.try_acquire(tenant) for tenant in "aaabb")

    async def wait(tenant):
        await slots.acquire(tenant)
        served.append(tenant)

    waiting = asyncio.gather(*map(wait, "aabc"))
    await asyncio.sleep(0)
    for tenant in "bbca":
        slots.release(tenant)
    await waiting
    assert served == ["c", "b", "a", "a"]


@pytest.mark.parametrize("size", [1, 2, 10])
async def test_no_slot_is_lost_or_shared_when_waiters_are_cancelled(size):
    chance, slots, held = random.Random(size), Slots(size), Counter()

    async def use(tenant):
        await slots.acquire(tenant)
        held[tenant] += 1
        try:
            assert held.total() <= size
            assert tenant == NO_TENANT or held[tenant] < max(size, 2)
            for _ in range(chance.randrange(20)):
                await asyncio.sleep(0)
        finally:
            held[tenant] -= 1
            slots.release(tenant)

    tasks = []
    for _ in range(3000):
        tasks.append(asyncio.create_task(use(chance.choice(["a", "a", "a", "b", NO_TENANT]))))
        await asyncio.sleep(0)
        chance.choice(tasks[-30:]).cancel() if chance.random() < 0.5 else None
    results = await asyncio.gather(*tasks, return_exceptions=True)
    assert not [each for each in results if isinstance(each, Exception)]
    assert sum(slots.try_acquire(NO_TENANT) for _ in range(20)) == size

"""Everything through PgBouncer in transaction mode, from the first migration on."""

import asyncio

import pytest

from base.postgres.connecting import reach
from tests.support.leases import until_shared
from tests.support.mail import text_of
from tests.support.pgbouncer import MISSING, PGBOUNCER, pgbouncer
from tests.support.postgres import connect
from tests.support.proxy import Proxy
from tests.support.waiting import until

pytestmark = pytest.mark.skipif(PGBOUNCER is None, reason=MISSING)


async def test_the_pooler_is_detected(database):
    async with pgbouncer(database) as pooled:
        assert (await reach(pooled, 30)).pooled
    assert not (await reach(database, 30)).pooled


@pytest.mark.parametrize("direct", [False, True], ids=["polling", "direct URL"])
async def test_migrate_publish_deliver_halt_and_resume(
    databases, stack, serve, receiver, mail, direct
):
    url = await stack.enter_async_context(databases.fresh(migrated=False))
    pooled = await stack.enter_async_context(pgbouncer(url))
    sql = await stack.enter_async_context(connect(url))
    bypass, sent_directly = await stack.enter_async_context(Proxy(url)), bytearray()
    bypass.watch = lambda _, data: sent_directly.extend(data)
    settings = {"database_url": pooled, "database_direct_url": bypass.url if direct else None}
    # Together, so that they race to migrate.
    nodes = await asyncio.gather(*(serve("--role", r, **settings) for r in ("all", "worker")))
    api = nodes[0].api
    assert ["nodes poll" in node.output for node in nodes] == [not direct] * 2
    if direct:
        await until(lambda: sent_directly.count(b"LISTEN") >= 2, "both to LISTEN on the direct URL")

    single = await api.system(receiver.url + "/single", "user", retry={"schedule": [0.01]})
    batched = await api.system(receiver.url + "/batched", batch={"maxEvents": 7})
    await until_shared(sql, 1, 1)
    receiver.respond = lambda d: 503 if d.path == "/single" and d.position == 30 else 200
    await asyncio.gather(*(api.publish(count=4, attributes={"a": "b"}) for _ in range(12)))
    event = {"stream": "user", "type": "created", "data": 1, "id": "once"}
    for _ in range(2):
        await api.post("/api/events", event, headers={"Idempotency-Key": "k"})
    async with connect(pooled) as application:
        await application.execute("SELECT inorder.publish('user', 'created', '2')")

    failure = (await single.halted())["failure"]
    assert (failure["position"], failure["attempts"]) == (30, 2)
    [message] = await mail.wait_for(1)
    assert failure["eventId"] in text_of(message)

    assert await nodes[1].stop() == 0
    receiver.respond = 200
    await single.start()
    for system, path in ((single, "/single"), (batched, "/batched")):
        await system.until(lambda status: status["cursor"] == 50)
        assert receiver.accepted(path) == list(range(1, 51))
    assert await nodes[0].stop() == 0
    assert not [node.output for node in nodes if "ERROR" in node.output]

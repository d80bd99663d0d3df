import asyncio
import json
import random
from urllib.parse import urlsplit

import pytest

from api.rates import Allowance
from base.errors import RateLimited
from base.shares import Claim, Shares
from tests.support.postgres import lock_waiters
from tests.support.waiting import until

EVENT = {"stream": "s", "type": "t", "data": 1}
SIZE = 100_000
FULL = json.dumps(EVENT).encode().ljust(SIZE)


async def tenant(api, id="b", **fields):
    await api.post("/api/tenants", {"id": id, **fields})
    return api.using(tenant=id)


async def begin(stack, api, line, body=b"", length=0):
    """Sends a request by hand, and leaves its connection open."""
    reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(api.url).port)
    stack.callback(writer.close)
    head = f"{line} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {api.key}\r\n"
    writer.write(f"{head}Content-Length: {length}\r\n\r\n".encode() + body)
    return reader, writer


async def test_stalled_uploads_give_way_to_other_tenants(node, stack, monkeypatch):
    held = []
    take = Shares.take
    monkeypatch.setattr(Shares, "take", lambda *given: held.append(given[0]) or take(*given))
    api = await node(max_pending_bytes=3 * SIZE, max_request_bytes=SIZE)
    others = [await tenant(api, id) for id in "bc"]
    uploads = []
    for count in (1, 2, 3):  # A lone tenant gets the whole budget.
        uploads.append(await begin(stack, api, "POST /api/events", FULL[:-1], SIZE))
        await until(lambda count=count: held[-1].used == count * (SIZE - 1))
    budget = held[-1]
    await api.refused(503, "POST", "/api/events", EVENT)
    await others[0].post("/api/events", data=FULL)
    assert budget.used == 3 * (SIZE - 1), "the reserve was enough, so no upload was ended"

    await begin(stack, await others[0].new_key("publish"), "POST /api/events", FULL[:-1], SIZE)
    await until(lambda: budget.used == 4 * (SIZE - 1))
    await others[1].post("/api/events", data=FULL)
    assert b" 503 " in await uploads[0][0].readline()
    uploads[1][1].write(b" ")
    assert b" 201 " in await uploads[1][0].readline()


async def test_long_polls_give_way_to_other_tenants(node):
    api = await node(max_long_polls=4)
    other, waiting = await tenant(api), api.services.puller._waiting
    polls = [asyncio.create_task(api.get("/api/events?wait=60")) for _ in range(4)]
    await until(lambda: len(waiting) == 4)
    theirs = [asyncio.create_task(other.get("/api/events?wait=60")) for _ in range(2)]
    await until(lambda: sum(poll.done() for poll in polls) == 2)
    for client in (api, other):  # Each has half.
        await client.refused(503, "GET", "/api/events?wait=60")
    for client in (api, other):
        await client.publish()
    assert [len(page["data"]) for page in await asyncio.gather(*theirs)] == [1, 1]
    assert sorted(len(page["data"]) for page in await asyncio.gather(*polls)) == [0, 0, 1, 1]


async def test_a_poll_whose_client_has_hung_up_frees_its_place(node, stack):
    api = await node(max_long_polls=1)
    _, writer = await begin(stack, api, "GET /api/events?wait=60")
    [poll] = await until(lambda: list(api.services.puller._waiting))
    await api.refused(503, "GET", "/api/events?wait=0.01")
    writer.close()
    await until(poll.hung_up)
    await api.get("/api/events?wait=0.01")


async def test_idempotent_publishes_wait_without_holding_the_pool(node, sql):
    api = await node(database_connections=4, role="api")
    other = await tenant(api)
    async with sql.transaction():
        await sql.execute("SELECT FROM inorder.logs WHERE tenant = 'default' FOR UPDATE")
        publishes = [
            asyncio.create_task(api.post("/api/events", EVENT, headers={"Idempotency-Key": f"{n}"}))
            for n in range(30)
        ]
        await until(lambda: lock_waiters(sql))
        await other.post("/api/events", EVENT, headers={"Idempotency-Key": "0"})
        await api.get("/api/systems")
        assert not any(publish.done() for publish in publishes)
    receipts = await asyncio.gather(*publishes)
    assert sorted(each["data"][0]["position"] for each in receipts) == list(range(1, 31))


async def test_a_tenant_past_its_rate_gets_429_and_the_others_do_not(api):
    limited = await tenant(api, limits={"eventsPerSecond": 1})
    await limited.refused(
        409, "POST", "/api/events", [EVENT | {"id": 1, "data": n} for n in (1, 2)]
    )
    once = {"headers": {"Idempotency-Key": "k"}}
    await limited.post("/api/events", [EVENT] * 500, **once)  # More than a second's worth.
    for path in ("/api/events", "/api/streams/s/events"):
        reply = await limited.send("POST", path, EVENT)
        assert (reply.status, reply.json["code"]) == (429, "rate_limited")
        assert 250 < int(reply.headers["Retry-After"]) <= 500
    await limited.post("/api/events", [EVENT] * 500, **once)
    await api.publish(count=500)
    await api.patch("/api/tenants/b", {"limits": {"eventsPerSecond": None}})
    assert (await limited.publish())[0]["position"] == 501


def test_a_client_that_obeys_retry_after_gets_its_rate_and_no_more():
    now, sent, sizes = 0, 0, random.Random(1)
    allowance = Allowance(100, lambda: now)
    for _ in range(1000):
        size = sizes.choice([1, 7, 100, 350])
        try:
            allowance.take(size)
        except RateLimited as error:
            now += error.retry_after + 1e-6
            allowance.take(size)
        sent += size
        assert sent <= 100 * now + 100 + 350
    assert sent / now == pytest.approx(100, rel=0.01)


def test_shares_stay_within_the_ceiling_and_always_serve_a_small_newcomer():
    chance, shares, claims = random.Random(1), Shares(1000, reserve=100), []
    for _ in range(3000):
        claims.append(Claim(chance.choice("aaaaabc"), evict=lambda: None))
        shares.take(claims[-1], chance.randint(1, 200))
        if chance.random() < 0.3:
            shares.release(chance.choice(claims[-20:]))
        newcomer = Claim("new")
        assert shares.take(newcomer, 200)
        claims = [claim for claim in claims if claim.amount] or claims
        assert shares.used == 200 + sum(claim.amount for claim in claims) <= 1100
        shares.release(newcomer)

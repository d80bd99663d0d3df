import asyncio
from urllib.parse import urlsplit

from streams.publishing import publisher
from tests.support.postgres import lock_waiters
from tests.support.waiting import until

EVENT = {"stream": "s", "type": "t", "data": "x" * 900}


async def flood(api, sql, count, admitted):
    """Publishes while the log is locked, so that whatever is admitted has to wait."""
    async with sql.transaction():
        await sql.execute("SELECT FROM inorder.logs WHERE tenant = 'default' FOR UPDATE")
        tasks = [asyncio.create_task(api.send("POST", "/api/events", EVENT)) for _ in range(count)]
        await until(lambda: sum(task.done() for task in tasks) == count - admitted)
        await until(lambda: lock_waiters(sql))
        assert (await api.send("GET", "/api/systems")).status == 200
    replies = await asyncio.gather(*tasks)
    refused = [(r.json["code"], r.headers["Retry-After"]) for r in replies if r.status == 503]
    assert refused == [("overloaded", "1")] * (count - admitted)
    assert (await api.publish())[0]["position"] == admitted + 1


async def test_waiting_publishes_are_bounded_in_bytes(node, sql):
    await flood(await node(max_pending_bytes=5000, max_request_bytes=1000), sql, 20, admitted=5)


async def test_waiting_publishes_are_bounded_in_number(api, sql, monkeypatch):
    monkeypatch.setattr(publisher, "MAX_WAITING_REQUESTS", 3)
    await flood(api, sql, 10, admitted=3)


async def test_a_huge_body_is_refused_before_it_is_sent(api):
    reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(api.url).port)
    writer.write(
        b"POST /api/events HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer %b\r\n"
        b"Content-Length: %d\r\n\r\n" % (api.key.encode(), 1 << 30)
    )
    assert b" 413 " in await reader.readline()
    writer.close()


async def test_webhooks_topics_and_headers_have_limits(api, receiver):
    system = await api.system()
    path, new = f"{system.path}/webhooks", {"url": receiver.url, "topic": "*"}
    for fields, limit in (
        ({"topic": "a," * 2048 + "a"}, "4096"),
        ({"headers": {f"X-{n}": "v" for n in range(21)}}, "20"),
        ({"headers": {"X-A": "v" * 4097}}, "4,096"),
    ):
        assert limit in (await api.refused(422, "POST", path, new | fields))["detail"]
    await api.refused(413, "POST", path, new | {"description": "x" * 300_000})
    for _ in range(50):
        await api.post(path, new)
    assert (await api.refused(422, "POST", path, new))["code"] == "too_many_webhooks"

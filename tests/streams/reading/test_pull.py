import asyncio

from tests.support.waiting import until


def waiting(api):
    return len(api.services.puller._waiting)


async def test_next_moves_past_events_that_do_not_match(api):
    await api.publish("a/x", "b/x", "a/x", "a/x", "b/x")
    pages, after = [], 0
    for _ in range(3):
        page = await api.get(f"/api/events?topic=a&limit=2&after={after}")
        pages.append(([e["position"] for e in page["data"]], after := page["next"]))
    assert pages == [([1, 3], 3), ([4], 5), ([], 5)]


async def test_a_long_poll_returns_at_the_first_match_on_any_node(node):
    reader, writer = await node(role="api"), await node(role="api")
    poll = asyncio.create_task(reader.get("/api/events?after=0&topic=b&wait=60"))
    await until(lambda: waiting(reader))
    await writer.publish("a/x")
    await writer.publish("b/x")
    page = await poll
    assert ([e["position"] for e in page["data"]], page["next"]) == ([2], 2)


async def test_a_long_poll_that_times_out_still_advances(api):
    await api.publish("a/x", count=3)
    assert await api.get("/api/events?topic=b&wait=0.05") == {"data": [], "next": 3}


async def test_long_polls_hold_no_connection_and_are_bounded(node):
    api = await node(database_connections=2, max_long_polls=20)
    polls = [asyncio.create_task(api.get("/api/events?wait=60")) for _ in range(20)]
    await until(lambda: waiting(api) == 20)
    reply = await api.send("GET", "/api/events?wait=60")
    assert (reply.status, reply.json["code"], reply.headers["Retry-After"]) == (
        503,
        "overloaded",
        "1",
    )
    await api.publish()
    assert [page["next"] for page in await asyncio.gather(*polls)] == [1] * 20


async def test_pages_are_bounded_in_bytes(api):
    await api.publish(count=8, data="x" * 1_000_000)
    for path in ("/api/events", "/api/streams/user/events"):
        page = await api.get(path)
        assert 1 <= len(page["data"]) == page["next"] <= 3


async def test_bad_queries_name_the_parameter(api):
    for query, cause in {
        "after=-1": "`after`",
        "after=x": "`after`",
        f"after={2**63}": "`after`",
        "limit=0": "`limit`",
        "wait=nan": "`wait`",
        "topic=a,": "`topic`",
        "topic=%00": "NUL",
        "limt=1": "Did you mean `limit`?",
        "after=1&after=2": "twice",
    }.items():
        assert cause in (await api.refused(422, "GET", f"/api/events?{query}"))["detail"]
    assert await api.get(f"/api/events?after={2**63 - 1}") == {"data": [], "next": 2**63 - 1}
    await api.refused(404, "GET", "/api/events/nothing")
    await api.refused(404, "GET", "/api/streams/nothing/events")
    await api.refused(404, "GET", "/api/nothing")
    await api.refused(405, "DELETE", "/api/events")

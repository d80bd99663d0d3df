import asyncio
import gzip
import json
import zlib

import asyncpg
import pytest

from streams.events import Draft
from tests.support.postgres import lock_waiters
from tests.support.waiting import until

NDJSON = {"Content-Type": "application/x-ndjson"}


def event(**fields):
    return {"stream": "user", "type": "user.created", "data": {}, **fields}


def raw(data):
    return b'{"stream": "user", "type": "t", "data": %b}' % data


async def log(api):
    return (await api.get("/api/events?limit=1000"))["data"]


async def test_an_event_is_numbered_and_read_back_as_an_envelope(api):
    given = event(
        stream="User",
        id="a/b%c?",
        key="ada",
        timestamp="2026-01-02 04:04:05+01:00",
        attributes={"clientId": "web"},
        data=[1, None],
    )
    reply = await api.send("POST", "/api/events", given)
    assert (reply.status, reply.json["data"]) == (
        201,
        [{"id": "a/b%c?", "stream": "user", "sequence": 1, "position": 1, "duplicate": False}],
    )
    assert await api.get("/api/events/a%2Fb%25c%3F") == given | {
        "stream": "user",
        "timestamp": "2026-01-02T03:04:05Z",
        "tenant": "default",
        "sequence": 1,
        "position": 1,
    }


async def test_arrays_ndjson_and_the_stream_route_keep_their_order(api):
    await api.post("/api/events", [event(stream=s, data=s) for s in "aba"])
    lines = b'\xef\xbb\xbf{"type":"t","data":1}\r\n\r\n  \n{"type":"t","stream":"B","data":2}'
    await api.post("/api/streams/b/events", data=lines, headers=NDJSON)
    assert [(e["position"], e["stream"], e["sequence"], e["data"]) for e in await log(api)] == [
        (1, "a", 1, "a"),
        (2, "b", 1, "b"),
        (3, "a", 2, "a"),
        (4, "b", 2, 1),
        (5, "b", 3, 2),
    ]
    assert await api.listed("/api/streams?limit=1") == [
        {"name": "a", "sequence": 2},
        {"name": "b", "sequence": 3},
    ]
    page = await api.get("/api/streams/B/events?after=1&limit=1")
    assert ([e["position"] for e in page["data"]], page["next"]) == ([4], 2)


async def test_data_arrives_as_the_bytes_that_were_published(api, receiver):
    await api.system(receiver.url)
    samples = [
        b'{"b":1,"a":1.10,"n":90071992547409931}',
        b'"\\u0000"',
        '"😀 שלום \u202e"'.encode(),
        b'{ "a" : 1e999,\n "a": -0.0 }',
        b"null",
        b"[" * 64 + b'"[[[\\"[\\\\"' + b"]" * 64,
    ]
    for data in samples:
        await api.post("/api/events", data=raw(data))
    for data, delivery in zip(samples, await receiver.wait_for(len(samples)), strict=True):
        assert delivery.body.endswith(b'"data":' + data + b"}")


async def test_encodings_that_mark_themselves_read_like_utf8(api):
    text = raw('"é"'.encode()).decode()
    bodies = [(text.encode(name), {}) for name in ("utf-8-sig", "utf-16", "utf-32")]
    halves = gzip.compress(text[:9].encode()) + gzip.compress(text[9:].encode())
    bodies += [(halves, {"Content-Encoding": "gzip"})]
    bodies += [(zlib.compress(text.encode()), {"Content-Encoding": "deflate"})]
    for body, headers in bodies:
        await api.post("/api/events", data=body, headers=headers)
    assert [e["data"] for e in await log(api)] == ["é"] * 5


async def test_a_numeric_id_or_key_is_taken_as_its_text(api):
    body = b'{"stream":"s","type":"t","data":1,"id":90071992547409931,"key":1.10}'
    await api.post("/api/events", data=body)
    [stored] = await log(api)
    assert (stored["id"], stored["key"]) == ("90071992547409931", "1.10")


GZIP = {"Content-Encoding": "gzip"}
BAD = [
    (raw(b"NaN"), {}, 400, "invalid_json", "NaN"),
    (raw(b'"\xff"'), {}, 400, "invalid_utf8", "byte"),
    (b"", {}, 400, "invalid_json", "empty"),
    (raw(b"1") + b"\n" + raw(b"2"), {}, 400, "invalid_json", "x-ndjson"),
    (raw(b"1") + b"\n\n{", NDJSON, 400, "invalid_json", "Line 3"),
    (b"not gzip", GZIP, 400, "corrupt_encoding", "gzip"),
    (gzip.compress(raw(b"1"))[:-9], GZIP, 400, "corrupt_encoding", "ends early"),
    (raw(b"1"), {"Content-Encoding": "br"}, 415, "unsupported_encoding", "gzip"),
    (gzip.compress(b" " * (17 << 20)), GZIP, 413, "request_too_large", "16,777,216"),
    (raw(b"[" * 65 + b"]" * 65), {}, 422, "too_deep", "64"),
    (raw(b"[" * 200_000 + b"]" * 200_000), {}, 422, "too_deep", "deep"),
    (raw(b'"%b"' % (b"x" * (1 << 20))), {}, 413, "event_too_large", "1,048,576"),
    (b"\n".join([raw(b"1")] * 10_001), NDJSON, 413, "too_many_events", "10,000"),
    ([event()] * 10_001, {}, 413, "too_many_events", "10,000"),
    ([], {}, 422, "invalid", "no events"),
    (7, {}, 422, "invalid", "object"),
    ([event(), event(tpye="x")], {}, 422, "unknown_field", "`[1].tpye`"),
    (event(atributes={}), {}, 422, "unknown_field", "Did you mean `attributes`?"),
    ({"type": "t", "data": 1}, {}, 422, "missing_field", "`stream`"),
    ({"stream": "s", "type": "t"}, {}, 422, "missing_field", "`data`"),
    (event(stream="a b"), {}, 422, "invalid", "`stream`"),
    (event(stream="a\n"), {}, 422, "invalid", "`stream`"),
    (event(stream="s" * 129), {}, 422, "invalid", "128"),
    (event(type="a,b"), {}, 422, "invalid", "`type`"),
    (event(type="a*"), {}, 422, "invalid", "`type`"),
    (event(type="a\0"), {}, 422, "invalid", "`type`"),
    (event(id=""), {}, 422, "invalid", "`id`"),
    (event(id=True), {}, 422, "invalid", "`id`"),
    (event(key="a\0"), {}, 422, "invalid", "NUL"),
    (event(attributes={"a": "\0"}), {}, 422, "invalid", "NUL"),
    (event(attributes={"\0": "a"}), {}, 422, "invalid", "NUL"),
    (event(attributes={"a": 1}), {}, 422, "invalid", "`attributes.a`"),
    (event(timestamp="2026-01-02T03:04:05"), {}, 422, "no_time_zone", "zone"),
    (event(timestamp="01/02/2026"), {}, 422, "ambiguous_date", "day and month"),
    (event(timestamp="0001-01-01T00:00:00+05:00"), {}, 422, "invalid", "year"),
]


async def test_bad_input_is_refused_with_its_cause_and_takes_no_number(api):
    for body, headers, status, code, cause in BAD:
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        problem = await api.refused(status, "POST", "/api/events", data=data, headers=headers)
        assert problem["code"] == code and cause in problem["detail"], problem
    await api.refused(422, "POST", "/api/streams/other/events", event())
    assert [(r["position"], r["sequence"]) for r in await api.publish()] == [(1, 1)]


async def test_the_limits_are_settings(node):
    api = await node(max_event_bytes=10, max_request_events=2, max_nesting=1, max_request_bytes=300)
    await api.post("/api/events", [event(data="x" * 8), event(data=[])])
    await api.refused(413, "POST", "/api/events", event(data="x" * 9))
    await api.refused(413, "POST", "/api/events", [event()] * 3)
    await api.refused(422, "POST", "/api/events", event(data=[[]]))
    await api.refused(413, "POST", "/api/events", event(key="k" * 300))


async def test_a_repeated_id_returns_the_stored_event(api):
    [first] = (await api.post("/api/events", event(id="x", data={"a": [1, 2]})))["data"]
    again = b'{"id":"x","stream":"USER","type":"user.created","data":{"a":[1,2]}}'
    reply = await api.send("POST", "/api/events", data=again)
    assert (reply.status, reply.json["data"]) == (200, [first | {"duplicate": True}])

    mixed = [event(id="y"), event(id="x", data={"a": [1, 2]}), event(id="y")]
    reply = await api.send("POST", "/api/events", mixed)
    assert reply.status == 201
    assert [(r["position"], r["duplicate"]) for r in reply.json["data"]] == [
        (2, False),
        (1, True),
        (2, True),
    ]


@pytest.mark.parametrize("other", [{"data": 1}, {"type": "other"}, {"stream": "other"}])
async def test_an_id_with_other_content_refuses_the_whole_request(api, other):
    await api.post("/api/events", event(id="x"))
    for events in (
        [event(id="new"), event(id="x", **other)],
        [event(id="y"), event(id="y", **other)],
    ):
        problem = await api.refused(409, "POST", "/api/events", events)
        assert (problem["code"], problem["field"]) == ("id_conflict", "[1].id")
    assert [e["id"] for e in await log(api)] == ["x"]


async def test_twenty_racing_publishes_of_one_id_make_one_event(node):
    nodes = [await node(role="api") for _ in range(3)]
    racing = (nodes[n % 3].post("/api/events", event(id="once")) for n in range(20))
    receipts = [reply["data"][0] for reply in await asyncio.gather(*racing)]
    assert sorted(r["duplicate"] for r in receipts) == [False] + [True] * 19
    assert {r["position"] for r in receipts} == {1}
    assert len(await log(nodes[0])) == 1


async def test_conflicts_in_a_group_fail_no_other_request_and_leave_no_gap(node, sql):
    nodes = [await node(role="api") for _ in range(2)]
    await nodes[0].post("/api/events", event(id="taken"))
    requests = [
        [
            event(id=f"e{n}", stream=f"s{n % 3}"),
            event(id="taken", data=1) if n % 4 == 0 else event(),
        ]
        for n in range(120)
    ]
    replies = await asyncio.gather(
        *(nodes[n % 2].send("POST", "/api/events", each) for n, each in enumerate(requests))
    )
    assert [r.status for r in replies] == [409, 201, 201, 201] * 30
    events = await log(nodes[0])
    assert [e["position"] for e in events] == list(range(1, 182))
    for stream in ("s0", "s1", "s2", "user"):
        sequences = [e["sequence"] for e in events if e["stream"] == stream]
        assert sequences == list(range(1, len(sequences) + 1))
    for receipt in (r for reply in replies if reply.status == 201 for r in reply.json["data"]):
        stored = events[receipt["position"] - 1]
        assert (stored["id"], stored["sequence"]) == (receipt["id"], receipt["sequence"])
    commits = await sql.fetchval("SELECT count(DISTINCT xmin::text) FROM inorder.events")
    assert commits < 91, "concurrent requests share commits"


@pytest.mark.parametrize("commits", [True, False])
async def test_a_slow_publisher_is_not_overtaken_and_leaves_no_gap(api, receiver, sql, commits):
    await api.system(receiver.url)
    try:
        async with api.services.db.transaction() as tx:
            await api.services.publisher.publish(tx, "default", [Draft("user", "slow", b"1")])
            fast = asyncio.create_task(api.publish("user/fast"))
            await until(lambda: lock_waiters(sql), "the second publisher to wait")
            if not commits:
                raise ZeroDivisionError
    except ZeroDivisionError:
        pass
    await fast
    types = ["slow", "fast"] if commits else ["fast"]
    arrived = [d.json for d in await receiver.wait_for(len(types))]
    assert [(e["position"], e["sequence"], e["type"]) for e in arrived] == [
        (n, n, type) for n, type in enumerate(types, 1)
    ]


async def test_the_database_refuses_to_change_the_log(api, sql):
    await api.publish()
    for statement in (
        "UPDATE inorder.events SET key = 'x'",
        "DELETE FROM inorder.events",
        "TRUNCATE inorder.events",
    ):
        with pytest.raises(asyncpg.RestrictViolationError, match="append-only"):
            await sql.execute(statement)

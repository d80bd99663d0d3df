"""Publishing, following, retries and errors, in each of the three clients."""

import asyncio
from datetime import UTC, datetime

import pytest
from aiohttp import web
from inorder_client import OutcomeUnknownError, RefusedError, UnavailableError

from tests.clients.front import problem
from tests.inorder.cli.commands import logged
from tests.support.client import API_KEY
from tests.support.nodes import free_port
from tests.support.waiting import until


def events(*values):
    return [{"stream": "s", "type": "t", "data": value} for value in values]


async def test_events_are_published_and_followed(api, front, connect):
    await api.post("/api/tenants", {"id": "acme"})
    client = await connect(f"{front.url}/", f"{API_KEY}\n", tenant="acme")
    data = {"snake_case": [None, "é😀\u0000"], "camelCase": {"a_b": 1}}
    options = {"key": "ada", "attributes": {"a_b": "c", "dE": "f"}}
    time = datetime(2026, 1, 2, tzinfo=UTC)
    receipt = await client.publish("User", "created", data, id="a", timestamp=time, **options)
    assert receipt == {
        "id": "a",
        "stream": "user",
        "sequence": 1,
        "position": 1,
        "duplicate": False,
    }
    assert [r["position"] for r in await client.publish_many(events(None, 2))] == [2, 3]
    assert await client.publish_many([]) == []
    assert await logged(api) == []

    first, second = await client.follow(take=2)
    assert first.items() >= {"id": "a", "data": data, "tenant": "acme", **options}.items()
    assert first["timestamp"] in (time, "2026-01-02T00:00:00Z")
    assert second["data"] is None

    # It resumes after a position, survives a lost connection, and waits for a new event.
    front.requests, front.faults = [], ["cut"]
    following = asyncio.create_task(client.follow(after=2, topic="s", take=2))
    await until(lambda: any(each.query["after"] == "3" for each in front.requests))
    await api.using(tenant="acme").publish("other/t", "s/t")
    assert [event["position"] for event in await following] == [3, 5]


async def test_retries_take_effect_once(api, front, connect):
    client = await connect(front.url)
    front.faults = [problem(429, "rate_limited", **{"Retry-After": "1"}), "cut"]
    front.faults.append(problem(503, "database_unavailable", **{"Retry-After": "soon"}))
    receipts = await client.publish_many(events(1, 2))
    assert [receipt["duplicate"] for receipt in receipts] == [True, True]
    assert await logged(api) == [1, 2]
    assert len(front.requests) == 4
    assert front.requests[1].at - front.requests[0].at >= 1

    front.faults = ["cut"]
    system = await client.create_system("crm", "ops@example.com")
    assert [each["id"] for each in await api.listed("/api/systems")] == [system["id"]]
    front.faults = ["cut"]
    await client.delete_system(system["id"])
    with pytest.raises(RefusedError) as raised:
        await client.delete_system(system["id"])
    assert raised.value.code == "not_found"


async def test_each_failure_raises_the_error_that_says_what_changed(api, front, connect):
    client = await connect(front.url)
    with pytest.raises(RefusedError) as raised:
        await client.publish("no spaces", "t", 1)
    error = raised.value
    assert (error.status, error.code, error.field) == (422, "invalid", "[0].stream")
    assert "'no spaces' must be" in error.detail

    far_off = [{"Retry-After": "9999999999"}, {"Retry-After": "Fri, 01 Jan 2100 00:00:00 GMT"}]
    for faults, kind, code in [
        ([problem(429, "rate_limited", **far_off[0])], UnavailableError, "rate_limited"),
        ([problem(503, "overloaded", **far_off[1])], UnavailableError, "overloaded"),
        (
            [web.Response(status=302, headers={"Location": "/"})],
            RefusedError,
            "unexpected_response",
        ),
        ([web.Response(text="<html>")], OutcomeUnknownError, "unexpected_response"),
        ([web.json_response({})], OutcomeUnknownError, "unexpected_response"),
        ([problem(500, "internal")], OutcomeUnknownError, "internal"),
        # A refusal says nothing about the attempt before it.
        ([web.Response(status=502), problem(401, "no")], OutcomeUnknownError, "no"),
    ]:
        front.faults = faults
        with pytest.raises(kind) as raised:
            await client.publish("s", "t", 1)
        assert (raised.value.code, front.faults) == (code, [])
    front.faults = [problem(500, "internal")]
    with pytest.raises(UnavailableError):
        await client.get_system("a")
    assert await logged(api) == []

    absent = await connect(f"http://127.0.0.1:{free_port()}", retry_seconds=0.2)
    with pytest.raises(UnavailableError) as raised:
        await absent.publish("s", "t", 1)
    assert raised.value.code == "no_response"
    without_tls = await connect(api.url.replace("http:", "https:"), retry_seconds=3600)
    with pytest.raises(UnavailableError, match="wrong version number"):
        await without_tls.publish("s", "t", 1)


async def test_an_unknown_outcome_carries_the_ids_that_make_a_second_call_safe(api, front, connect):
    impatient = await connect(front.url, retry_seconds=0, timeout_seconds=0.5)
    front.faults = ["hang"]
    with pytest.raises(OutcomeUnknownError) as raised:
        await impatient.publish_many(events(1, 2))
    again = [event | {"id": id} for event, id in zip(events(1, 2), raised.value.ids, strict=True)]
    await (await connect(api.url)).publish_many(again)
    assert await logged(api, "id") == list(raised.value.ids)


async def test_bad_arguments_are_refused_without_a_retry(node, connect):
    api = await node(max_request_bytes=2 << 20)
    client = await connect(api.url)
    system = await api.system("http://127.0.0.1:9/", start=False)
    for id in ("", ".", ".."):
        with pytest.raises(ValueError, match="is not an id"):
            await client.delete_webhook(system.id, id)
    with pytest.raises(RefusedError):
        await client.delete_system(f"{system.id}?")
    assert (await system.status())["webhooks"]
    with pytest.raises(ValueError, match="must begin with one"):
        await client.request("GET", f"{api.url}/api/streams")
    with pytest.raises(RefusedError) as raised:
        await client.publish_many(events(*["x" * 500_000] * 12))
    assert raised.value.code == "request_too_large"

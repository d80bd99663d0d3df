"""Finding out what happened to an event."""

import subprocess
from asyncio import to_thread

from aiohttp import web

from tests.support.lanes import keys_for, publish_keys

A, B = keys_for(2)


async def detail(system, attempt, api=None):
    return await (api or system.api).get(f"{system.path}/attempts/{attempt['id']}")


async def test_an_attempt_keeps_its_url_and_shows_its_request_without_secrets(api, receiver):
    receiver.respond = lambda request: (
        web.Response(status=400, headers={"X-Why": "no"}) if request.path == "/down" else 200
    )
    secrets = {
        "headers": {"X-Token": "hunter22"},
        "basicAuth": {"username": "u", "password": "hunter23"},
    }
    system = await api.system(f"{receiver.url}/down", webhook=secrets)
    await publish_keys(api, [A], data="it's $(touch x) `id` \\ %s @file")
    await system.halted()
    await api.patch(system.webhook_path(), {"url": f"{receiver.url}/ok"})
    await system.start()
    await system.caught_up()
    accepted, failed = await system.listed("attempts")
    assert [each["url"] for each in (failed, accepted)] == [
        f"{receiver.url}/{p}" for p in ("down", "ok")
    ]
    assert (failed["eventType"], failed["eventKey"]) == ("changed", A)

    opened, sent = await detail(system, failed), receiver.requests[0]
    assert opened["request"]["body"].encode() == sent.body
    assert {name.lower(): value for name, value in opened["responseHeaders"].items()}[
        "x-why"
    ] == "no"
    hidden = {
        name.lower()
        for name, value in opened["request"]["headers"].items()
        if value != sent.headers[name.lower()]
    }
    assert hidden == {"x-token", "authorization", "webhook-signature"}
    assert "hunter2" not in str(opened)
    await to_thread(subprocess.run, ["sh", "-c", opened["curl"]], check=True, capture_output=True)
    assert (receiver.requests[-1].path, receiver.requests[-1].body) == ("/down", sent.body)

    assert (await detail(system, failed, await api.new_key("manage")))["request"] is None
    for id in ("1", "x", f"{failed['id']}0", "9" * 30):
        await api.refused(404, "GET", f"{system.path}/attempts/{id}")


async def test_an_event_is_found_in_the_batch_of_its_lane_however_wide_that_is(api, receiver):
    system = await api.system(receiver.url, "user", lanes=2, batch={}, start=False)
    await publish_keys(api, [A, B])
    await api.publish("other/x", count=300)
    middle, other = await publish_keys(api, [B, A])
    await publish_keys(api, [B, A])
    await system.start()
    await system.caught_up()
    [attempt] = await system.listed(f"attempts?eventId={middle['id']}")
    assert (attempt["lane"], attempt["position"], attempt["lastPosition"]) == (1, 2, 305)
    assert [a["lane"] for a in await system.listed(f"attempts?eventId={other['id']}")] == [0]
    for event in (middle, other):
        [state] = await api.listed(f"/api/events/{event['id']}/deliveries")
        assert state["deliveredAt"]
    [sent] = [each for each in receiver.requests if each.position == 305]
    assert (await detail(system, attempt))["request"]["body"].encode() == sent.body


async def test_a_test_is_listed_with_its_request(api, receiver):
    system = await api.system(receiver.url)
    await api.post(f"{system.webhook_path()}/test")
    [attempt] = await system.listed(f"attempts?eventId={receiver.requests[0].json['id']}")
    assert (attempt["kind"], attempt["eventType"]) == ("test", "inorder.test")
    assert (await detail(system, attempt))["request"]["body"].encode() == receiver.requests[0].body


async def test_an_event_has_a_state_in_each_system(api, receiver):
    receiver.respond = lambda request: 400 if request.path == "/bad" else 200
    good, bad = f"{receiver.url}/good", f"{receiver.url}/bad"
    delivered = await api.system(good, name="delivered")
    await api.system(good, name="pending", start=False)
    blocking = await api.system(bad, name="blocking")
    parked = await api.system(bad, name="parked", onFailure="park")
    await api.system(good, "order", name="filtered_out")
    [event] = await api.publish()
    await api.system(good, name="passed_over")
    await delivered.caught_up(), await blocking.halted(), await parked.caught_up()
    path = f"/api/events/{event['id']}/deliveries"
    found = await api.listed(path + "?limit=4")
    assert [each["state"] for each in found] == [each["systemName"] for each in found]
    assert [bool(each["deliveredAt"]) for each in found] == [True] + [False] * 5
    owner = await api.new_key("read", systemId=parked.id)
    assert [each["state"] for each in await owner.listed(path)] == ["parked"]

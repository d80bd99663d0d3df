import json
import signal
from datetime import UTC, datetime, timedelta
from email.message import Message
from types import SimpleNamespace

import pytest
from standardwebhooks import Webhook

from inorder.cli.listen.order import OrderChecker
from inorder.cli.listen.receiver import app_url
from tests.inorder.cli.commands import make_gap
from tests.support.nodes import free_port
from tests.support.waiting import until

SECRET = "whsec_" + "c2VjcmV0" * 4
EXACT = b'{"b":1,  "a":1.10}'


async def test_it_prints_its_topic_and_removes_its_system(cli, api, spawn):
    command = spawn("listen", "user")
    await command.says("Listening for user")
    await api.publish("user/created", "other/x", "user/deleted")
    await command.says("#3")
    first, second = command.out.splitlines()
    assert "#1 user/created" in first and first.endswith('[signed, in order, 200] {"n": 0}')
    assert "#3 user/deleted" in second and "in order" in second
    assert await command.ends(signal.SIGTERM) == 0
    assert await api.listed("/api/systems") == []


async def test_forwarding_keeps_body_and_signature_and_returns_the_response(
    cli, api, spawn, receiver
):
    await api.post("/api/events", data=b'{"stream":"s","type":"t","data":%b}' % EXACT)
    receiver.respond = lambda delivery: 500 if len(receiver.requests) == 1 else 204
    url = f"{receiver.url}/a%2Fb?x=1"
    command = spawn("listen", "--forward", url, "--from", "beginning", "--count", 1, "--json")
    assert await command.ends() == 0
    secret = (await command.says(r"whsec_\S+"))[0]
    assert [each.headers["inorder-attempt"] for each in receiver.at("/a%2Fb?x=1")] == ["1", "2"]
    for delivery in receiver.requests:
        Webhook(secret).verify(delivery.body, delivery.headers)
        assert EXACT in delivery.body
    assert command.out.encode().splitlines() == [each.body for each in receiver.requests]


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("3000", "http://localhost:3000"),
        (":3000/hooks", "http://localhost:3000/hooks"),
        ("127.0.0.1:3000", "http://127.0.0.1:3000"),
    ],
)
def test_short_ways_to_name_the_app(text, url):
    assert app_url(text).geturl() == url


async def test_failing_on_purpose_and_an_app_that_is_down(cli, api, spawn):
    await api.publish()
    down = f"127.0.0.1:{free_port()}"
    command = spawn("listen", "--status", 503, "--times", 1, "--forward", down, "--from", 0)
    await command.says(r"(?s)503 on purpose.*502 \(the app did not respond.*attempt 2")


async def test_a_halt_is_reported_and_a_killed_listeners_system_is_removed_by_the_next(
    cli, api, spawn
):
    await api.publish()
    other = await api.system(name="listen-999999999")
    command = spawn("listen", "--status", 400, "--from", "beginning")
    await command.says("has halted after HTTP 400.*inorder systems start listen-")
    await command.ends(signal.SIGKILL)
    assert len(await api.listed("/api/systems")) == 2
    assert "listen@inorder" not in (await cli("export")).out
    assert await spawn("listen", "--from", "beginning", "--count", 1).ends() == 0
    assert [each["id"] for each in await api.listed("/api/systems")] == [other.id]


async def test_it_notices_a_bad_signature_a_repeat_and_a_missing_event(
    cli, api, spawn, session, monkeypatch
):
    monkeypatch.setenv("HOOK", SECRET)
    command = spawn("listen", "--secret-env", "HOOK")
    url = (await command.says(r"http://\S+"))[0]
    await api.publish()
    await command.says("#1")
    [event] = (await api.get("/api/events"))["data"]

    async def send(position, previous, secret=SECRET, age=0):
        body, at = json.dumps(event | {"position": position}), datetime.now(UTC) - timedelta(age)
        headers = {
            "webhook-id": "x",
            "webhook-timestamp": str(int(at.timestamp())),
            "webhook-signature": Webhook(secret).sign("x", at, body),
            "inorder-previous-position": str(previous),
        }
        async with session.post(url, data=body, headers=headers) as response:
            return response.status

    assert await send(2, 1, secret="whsec_" + "b3RoZXIh" * 4) == 401
    assert await send(2, 1, age=1) == 401
    assert [await send(1, 0), await send(5, 4)] == [200, 200]
    assert await command.ends(signal.SIGTERM) == 1
    _, repeat, skipped = command.out.splitlines()
    assert "repeat" in repeat and "OUT OF ORDER" in skipped
    assert SECRET not in command.out + command.err


async def test_a_refusal_leaves_no_system(node, cli, api, spawn):
    strict = await node(allow_networks="")
    command = spawn("listen", "--server", strict.url)
    assert await command.ends() == 2
    assert "will not send to this receiver" in command.err
    assert await api.listed("/api/systems") == []


async def test_tail_follows_through_a_restart(serve, spawn, monkeypatch):
    server = await serve("--port", str(free_port()))
    monkeypatch.setenv("INORDER_API_KEY", server.api.key)
    await server.api.publish("a/old")
    command = spawn("tail", "a", "--server", server.url, "--jsonl", "--from", "now", "--count", 2)
    await command.says("Following a after position 1")
    await server.api.publish("a/one", "b/other")
    await until(lambda: command.out)
    await server.kill()
    await command.says("Trying again")
    await (await server.start()).api.publish("a/two")
    assert await command.ends() == 0
    assert [json.loads(line)["type"] for line in command.out.splitlines()] == ["one", "two"]


async def test_lanes_are_forwarded_in_parallel_and_checked_across_a_gap(cli, api, spawn, receiver):
    events = [{"stream": "s", "type": "t", "key": f"k{n % 10}", "data": n} for n in range(20)]
    await api.post("/api/events", events)
    await make_gap(api)
    await api.post("/api/events", events)
    gate = receiver.hold()
    command = spawn("listen", "--lanes", 4, "--from", "beginning", "--forward", receiver.url)
    first, second, *_ = await receiver.wait_for(2)
    assert first.headers["inorder-lane"] != second.headers["inorder-lane"]
    gate.set()
    await until(lambda: command.out.count("in order, 200") == 40, lambda: command.out)
    assert await command.ends(signal.SIGTERM) == 0
    assert "one position for each lane" in command.err


async def test_a_type_given_as_a_topic_gets_a_warning(cli, api, spawn):
    await api.publish("user/user.created")
    command = spawn("listen", "--topic", "user.created")
    await command.says("Warning: .*user/user.created")


@pytest.mark.parametrize(
    ("requests", "verdicts"),
    [
        # Each request is (lane, previous position, position).
        ([(0, 0, 2), (1, 0, 1), (0, 2, 3)], "in order; in order; in order"),
        ([(0, 0, 9), (1, 0, 1), (1, 4, 5)], "in order; in order; OUT OF ORDER"),
        # A failover lost event 3 and the progress after 1.
        (
            [(0, 0, 1), (0, 1, 2), (0, 2, 3), (0, 1, 2), (0, 2, 7_000_001)],
            "in order; in order; in order; repeat; in order",
        ),
    ],
)
def test_order_is_checked_in_each_lane(requests, verdicts):
    checker, found = OrderChecker(), []
    for lane, previous, position in requests:
        headers, event = Message(), SimpleNamespace(lane=lane, position=position)
        headers["inorder-lane-previous-position"] = str(previous)
        text = checker.check(headers, event).text
        found.append(text.removeprefix(f"lane {lane}, ").partition(":")[0])
        checker.accept(headers, event)
    assert "; ".join(found) == verdicts
    assert checker.out_of_order == verdicts.count("OUT OF ORDER")

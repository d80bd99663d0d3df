"""Order, retries, halting, starting and stopping."""

import asyncio
from datetime import UTC, datetime

import pytest
from aiohttp import web
from standardwebhooks import Webhook

from systems.delivery.progress import ProgressWriter
from systems.outbound.target import Target
from tests.support.waiting import until

LONG = {"schedule": [3600]}


async def settle(api, receiver):
    """Has another system deliver the whole log, so that the one under test has had its chance."""
    other = await api.system(f"{receiver.url}/other", webhook={"startFrom": "beginning"})
    await other.caught_up()
    await api.delete(other.path)


def only(path, respond):
    return lambda delivery: (
        (respond(delivery) if callable(respond) else respond) if delivery.path == path else 200
    )


async def test_no_event_leaves_until_every_webhook_has_the_earlier_ones(api, receiver):
    gate = receiver.hold()
    receiver.respond = only("/slow", receiver.respond)
    system = await api.system(f"{receiver.url}/slow", "a")
    await system.add_webhook(f"{receiver.url}/quick", "a, b")
    await api.publish("a/x", "b/x", "a/x")
    await receiver.wait_for(2)
    await settle(api, receiver)
    assert (receiver.sent("/slow"), receiver.sent("/quick")) == ([1], [1])
    gate.set()
    await system.caught_up()
    assert (receiver.sent("/slow"), receiver.sent("/quick")) == ([1, 3], [1, 2, 3])
    previous = [d.headers["inorder-previous-position"] for d in receiver.at("/slow")]
    assert previous == ["0", "1"]


async def test_a_delivery_is_woken_by_its_publish_and_not_by_the_poll(node, receiver, monkeypatch):
    monkeypatch.setattr("base.postgres.notifications.Notifier.poll_seconds", 3600)
    api = await node()
    await api.system(receiver.url)
    for count in (1, 2, 3):
        await api.publish()
        await receiver.wait_for(count)
    assert receiver.sent() == [1, 2, 3]


async def test_a_retry_has_the_same_id_and_body_and_a_fresh_signature(api, receiver):
    receiver.respond = lambda d: 503 if d.headers["inorder-attempt"] == "1" else 204
    system = await api.system(receiver.url, retry={"schedule": [1.05]})
    await api.publish(id="a.b%c")
    first, second = await receiver.wait_for(2)
    assert first.body == second.body
    assert first.headers["webhook-id"] == second.headers["webhook-id"] == "a%2Eb%25c"
    assert first.headers["webhook-timestamp"] < second.headers["webhook-timestamp"]
    assert (
        Webhook(system.webhooks[0]["secret"]).verify(second.body, second.headers)["id"] == "a.b%c"
    )
    assert (await system.caught_up())["failure"] is None

    attempts = await system.listed("attempts?limit=1")
    assert [(a["attempt"], a["status"], a["outcome"], a["eventId"]) for a in attempts] == [
        (2, 204, "accepted", "a.b%c"),
        (1, 503, "failed", "a.b%c"),
    ]
    assert await system.listed("attempts?outcome=failed") == attempts[1:]
    assert await system.listed("attempts?eventId=a.b%25c") == attempts
    assert await system.listed("attempts?eventId=other") == []
    assert await system.listed("attempts?webhookId=other") == []


async def test_which_answers_are_retried(api, receiver):
    cases = [("transient", status, 3) for status in (408, 429, 500, 503)]
    cases += [("transient", status, 1) for status in (302, 400, 404, 410, 413)] + [("any", 400, 3)]
    receiver.respond = lambda delivery: int(delivery.path[1:])
    systems = [
        await api.system(f"{receiver.url}/{status}", retry={"schedule": [0, 0], "on": on})
        for on, status, _ in cases
    ]
    await api.publish()
    for system, (_, status, attempts) in zip(systems, cases, strict=True):
        failure = (await system.halted())["failure"]
        assert (failure["status"], failure["attempts"]) == (status, attempts)
        assert failure["nextAttemptAt"] is None


async def test_retry_after_lengthens_the_wait(api, receiver):
    receiver.respond = lambda _: web.Response(status=429, headers={"Retry-After": "9999999999"})
    system = await api.system(receiver.url, retry={"schedule": [0]})
    await api.publish()
    failure = (await system.retrying())["failure"]
    times = [datetime.fromisoformat(failure[name]) for name in ("nextAttemptAt", "since")]
    assert (times[0] - times[1]).total_seconds() == 3600


async def test_two_webhooks_that_fail_together_make_one_halt_and_one_email(api, receiver, mail):
    receiver.respond = 500
    system = await api.system(f"{receiver.url}/a")
    await system.add_webhook(f"{receiver.url}/b")
    await api.publish(count=3)
    status = await system.until(lambda s: s["alert"] and s["alert"]["state"] == "sent")
    assert (status["state"], status["cursor"], status["lag"]) == ("halted", 0, 3)
    assert [entry["action"] for entry in await system.listed("history")].count("halted") == 1
    assert (receiver.sent(), len(mail.messages)) == ([1, 1], 1)


async def test_start_repeats_the_event_only_to_the_webhook_that_failed(api, receiver):
    receiver.respond = only("/a", 400)
    system = await api.system(f"{receiver.url}/a")
    await system.add_webhook(f"{receiver.url}/b")
    await api.publish(count=2)
    await system.halted()
    receiver.respond = 200
    started = await system.start()
    assert (started["state"], started["failure"]) == ("running", None)
    await system.caught_up()
    assert (receiver.sent("/a"), receiver.sent("/b")) == ([1, 1, 2], [1, 2])


async def test_start_gives_the_whole_schedule_again(api, receiver):
    receiver.respond = 503
    system = await api.system(receiver.url, retry={"schedule": [0, 0]})
    await api.publish()
    await system.halted()
    await system.start()
    await system.halted()
    assert [d.headers["inorder-attempt"] for d in receiver.requests] == list("123123")


async def test_racing_starts_double_no_request(node, receiver):
    one, other = await node(), await node()
    system = await one.system(receiver.url, start=False)
    await one.publish(count=30)
    await asyncio.gather(*(each.post(f"{system.path}/start") for each in [one, other] * 5))
    await system.caught_up()
    assert receiver.sent() == list(range(1, 31))
    assert [entry["action"] for entry in await system.listed("history")].count("started") == 1


@pytest.mark.parametrize("fix", ["start", "url", "secret", "schedule"])
async def test_a_fix_ends_a_long_back_off_at_once(api, receiver, fix):
    receiver.respond = 503
    system = await api.system(f"{receiver.url}/old", retry=LONG)
    await api.publish()
    status = await system.retrying()
    assert status["state"] == "running"
    assert datetime.fromisoformat(status["failure"]["nextAttemptAt"]) > datetime.now(UTC)
    receiver.respond = 200
    if fix == "start":
        await system.start()
    elif fix == "url":
        await api.patch(system.webhook_path(), {"url": f"{receiver.url}/new"})
    elif fix == "secret":
        await api.post(f"{system.webhook_path()}/rotate-secret", {"overlapSeconds": 0})
    else:
        await api.patch(system.path, {"retry": {"schedule": [1]}})
    await system.caught_up()
    assert [d.path for d in receiver.requests] == ["/old", "/new" if fix == "url" else "/old"]


async def test_removing_the_failing_webhook_frees_the_others(api, receiver):
    receiver.respond = only("/a", 503)
    system = await api.system(f"{receiver.url}/a", retry=LONG)
    await system.add_webhook(f"{receiver.url}/b")
    await api.publish(count=2)
    await system.retrying()
    await api.delete(system.webhook_path())
    assert (await system.caught_up())["failure"] is None
    assert receiver.sent("/b") == [1, 2]


@pytest.mark.parametrize("status", [200, 400])
async def test_stop_lets_the_request_under_way_finish_and_sends_no_email(api, receiver, status):
    gate = receiver.hold(status)
    system = await api.system(f"{receiver.url}/a")
    await api.publish(count=3)
    await receiver.wait_for(1)
    assert [(await system.stop())["state"] for _ in range(2)] == ["stopped"] * 2
    receiver.respond = 200
    gate.set()
    await until(lambda: system.listed("attempts"))
    await settle(api, receiver)
    after = await system.status()
    assert (after["state"], after["failure"], after["alert"]) == ("stopped", None, None)
    assert (after["cursor"], receiver.sent("/a")) == (int(status == 200), [1])


async def test_a_stop_holds_although_its_notification_is_lost(node, receiver, sql, monkeypatch):
    monkeypatch.setattr("base.postgres.notifications.Notifier.poll_seconds", 3600)
    api = await node()
    system = await api.system(f"{receiver.url}/a")
    await api.publish()
    await system.caught_up()
    await sql.execute("UPDATE inorder.systems SET state = 'stopped', revision = revision + 1")
    await api.publish()
    await settle(api, receiver)
    assert receiver.sent("/a") == [1]


async def test_a_restart_neither_resets_nor_skips_a_back_off(serve, receiver):
    process = await serve(lease_seconds=1)
    receiver.respond = only("/a", 503)
    system = await process.api.system(f"{receiver.url}/a", retry={"schedule": [0, 3600]})
    await process.api.publish()
    failure = (await system.retrying(2))["failure"]
    assert await process.stop() == 0
    await process.start()
    await settle(process.api, receiver)
    assert (await process.api.get(system.path))["failure"] == failure
    assert receiver.sent("/a") == [1, 1]


@pytest.mark.parametrize("where", [(Target, "send"), (ProgressWriter, "load")])
async def test_a_bug_in_inorder_spends_no_retry_and_shows_in_readyz(
    api, receiver, monkeypatch, where
):
    async def broken(*_):
        raise RuntimeError("broken on purpose")

    async def readiness(status):
        return (await api.send("GET", "/readyz")).status == status

    with monkeypatch.context() as patched:
        patched.setattr(*where, broken)
        system = await api.system(receiver.url)
        await api.publish()
        await until(lambda: readiness(503))
    status = await system.caught_up()
    assert (status["state"], status["alert"]) == ("running", None)
    assert [d.headers["inorder-attempt"] for d in receiver.requests] == ["1"]
    await until(lambda: readiness(200))


async def test_150_hanging_systems_delay_no_other(api, receiver):
    gate = receiver.hold()
    receiver.respond = only("/hang", receiver.respond)
    for _ in range(15):
        hanging = (api.system(f"{receiver.url}/hang", timeoutSeconds=300) for _ in range(10))
        await asyncio.gather(*hanging)
    healthy = await api.system(f"{receiver.url}/fine")
    await api.publish()
    await receiver.wait_for(150, "/hang")
    await api.publish(count=20)
    await healthy.caught_up()
    assert (receiver.sent("/fine"), receiver.sent("/hang")) == (list(range(1, 22)), [1] * 150)
    assert not gate.is_set()

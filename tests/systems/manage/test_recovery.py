"""Skip, seek, replay, test and parking."""

from aiohttp import web
from standardwebhooks import Webhook

from tests.support.mail import text_of
from tests.support.waiting import until


def refusing(*positions):
    return lambda delivery: 400 if delivery.position in positions else 200


async def parked_positions(system):
    return [each["position"] for each in await system.listed("parked?limit=1")]


async def test_skip_passes_only_the_blocking_event_and_says_who_did_it(api, receiver):
    receiver.respond = refusing(2)
    system = await api.system(receiver.url)
    ids = [receipt["id"] for receipt in await api.publish(count=3)]
    await system.halted()
    for other in (ids[0], ids[2], "unknown"):
        problem = await api.refused(409, "POST", f"{system.path}/skip", {"eventId": other})
        assert problem["code"] == "not_blocking" and ids[1] in problem["detail"]

    owner = await api.new_key("manage", systemId=system.id)
    status = await owner.post(f"{system.path}/skip", {"eventId": ids[1]})
    assert (status["state"], status["cursor"], status["failure"]) == ("halted", 2, None)
    await api.refused(409, "POST", f"{system.path}/skip", {"eventId": ids[1]})
    [parked] = await system.listed("parked")
    assert (parked["eventId"], parked["reason"], parked["status"]) == (ids[1], "skipped", 400)

    await system.start()
    await system.caught_up()
    assert receiver.sent() == [1, 2, 3]
    assert receiver.requests[-1].headers["inorder-previous-position"] == "1"
    history = await system.listed("history?limit=2")
    actions = ["started", "skipped", "halted", "started", "webhook_added", "created"]
    assert [entry["action"] for entry in history] == actions
    assert history[1]["actor"] == parked["actor"] and parked["actor"].startswith("test (key_")


async def test_skip_during_a_back_off_lets_the_system_run_on(api, receiver):
    receiver.respond = lambda delivery: 503 if delivery.position == 1 else 200
    system = await api.system(receiver.url, retry={"schedule": [3600]})
    await api.publish(count=2)
    await system.post("skip", {"eventId": (await system.retrying())["failure"]["eventId"]})
    await system.caught_up()
    assert receiver.sent() == [1, 2]


async def test_seek_moves_all_webhooks_or_one_while_not_running(api, receiver):
    system = await api.system(f"{receiver.url}/a")
    other = await system.add_webhook(f"{receiver.url}/b")
    await api.publish(count=3)
    await system.caught_up()
    problem = await api.refused(409, "POST", f"{system.path}/seek", {"to": 0})
    assert problem["code"] == "system_running"

    await system.stop()
    await api.refused(422, "POST", f"{system.path}/seek", {"to": 4})
    await api.refused(404, "POST", f"{system.path}/seek", {"to": 0, "webhookId": "wh_none"})
    await api.publish(count=2)
    assert (await system.post("seek", {"to": "end"}))["cursor"] == 5
    assert (await system.post("seek", {"to": 2, "webhookId": other["id"]}))["cursor"] == 2
    await system.start()
    await system.caught_up()
    assert (receiver.sent("/a"), receiver.sent("/b")) == ([1, 2, 3], [1, 2, 3, 3, 4, 5])


async def test_a_request_under_way_cannot_undo_a_seek(api, receiver):
    system = await api.system(receiver.url)
    await api.publish(count=2)
    await system.caught_up()
    gate = receiver.hold()
    await api.publish()
    await receiver.wait_for(3)
    await system.stop()
    await system.post("seek", {"to": "beginning"})
    gate.set()
    await system.start()
    await system.caught_up()
    assert receiver.sent() == [1, 2, 3, 1, 2, 3]


async def test_a_replay_goes_between_two_ordinary_requests(api, receiver):
    system = await api.system(f"{receiver.url}/a", "user")
    await system.add_webhook(f"{receiver.url}/b", "other")
    first, unmatched = await api.publish("user/x", "nobody/x")
    await system.caught_up()
    gate = receiver.hold()
    await api.publish(count=2)
    await receiver.wait_for(2)
    assert await system.post("replay", {"eventId": first["id"]}) == {
        "queued": 1,
        "state": "running",
    }
    gate.set()
    await system.caught_up()
    headers = [d.headers for d in receiver.requests]
    assert receiver.sent("/a") == receiver.sent() == [1, 3, 1, 4]
    assert [h.get("inorder-replay") for h in headers] == [None, None, "true", None]
    assert [h.get("inorder-previous-position") for h in headers] == ["0", "1", None, "3"]
    await api.refused(409, "POST", f"{system.path}/replay", {"eventId": unmatched["id"]})
    await api.refused(404, "POST", f"{system.path}/replay", {"eventId": "unknown"})


async def test_a_failed_replay_is_recorded_and_halts_nothing(api, receiver):
    system = await api.system(receiver.url)
    [first] = await api.publish()
    await system.caught_up()
    await system.stop()
    receiver.respond = refusing(1)
    await system.post("replay", {"eventId": first["id"]})
    await api.publish()
    await system.start()
    assert (await system.caught_up())["state"] == "running"
    attempts = [(a["kind"], a["outcome"]) for a in await system.listed("attempts")]
    assert attempts == [("delivery", "accepted"), ("replay", "failed"), ("delivery", "accepted")]


async def test_a_sample_is_signed_sent_in_any_state_and_stays_out_of_the_log(api, receiver):
    receiver.respond = lambda _: web.Response(status=418, text="I am a teapot")
    system = await api.system(receiver.url, start=False)
    result = await api.post(f"{system.webhook_path()}/test")
    assert (result["outcome"], result["status"], result["response"]) == (
        "failed",
        418,
        "I am a teapot",
    )
    [sample] = receiver.requests
    assert (
        Webhook(system.webhooks[0]["secret"]).verify(sample.body, sample.headers)["position"] == 0
    )
    assert sample.headers["inorder-test"] == "true"
    assert "inorder-previous-position" not in sample.headers
    assert (await api.get("/api/events"))["data"] == []
    assert (await system.status())["state"] == "stopped"


async def test_parking_goes_on_and_the_list_is_replayed_in_order(api, receiver):
    receiver.respond = refusing(2, 3, 5, 6)
    system = await api.system(receiver.url, onFailure="park", haltAfter=3)
    await api.publish(count=7)
    status = await system.caught_up()
    assert (status["state"], status["failure"], status["alert"]) == ("running", None, None)
    assert await parked_positions(system) == [2, 3, 5, 6]

    receiver.respond = refusing(3)
    assert (await system.post("parked/replay"))["queued"] == 4

    async def only_the_failed_one_is_left():
        return await parked_positions(system) == [3]

    await until(only_the_failed_one_is_left)
    assert receiver.sent()[7:] == [2, 3, 5, 6]


async def test_enough_parked_in_a_row_halt_the_system(api, receiver, mail):
    receiver.respond = lambda delivery: 400 if delivery.path == "/a" else 200
    system = await api.system(f"{receiver.url}/a", onFailure="park", haltAfter=2)
    await system.add_webhook(f"{receiver.url}/b")
    await api.publish(count=5)
    status = await system.halted()
    assert (status["cursor"], status["failure"]["position"]) == (2, 2)
    assert "2 events in a row" in text_of((await mail.wait_for(1))[0])

    await system.start()
    assert (await system.halted())["cursor"] == 4
    await api.patch(system.path, {"haltAfter": None})
    await system.start()
    await system.caught_up()
    assert (
        await parked_positions(system)
        == receiver.sent("/a")
        == receiver.sent("/b")
        == [1, 2, 3, 4, 5]
    )


async def test_a_seek_back_takes_events_off_the_list_and_sends_them(api, receiver):
    receiver.respond = refusing(1, 3)
    system = await api.system(receiver.url, onFailure="park")
    await api.publish(count=3)
    await system.caught_up()
    await system.stop()
    await system.post("seek", {"to": 2})
    assert await parked_positions(system) == [1]
    receiver.respond = 200
    await system.start()
    await system.caught_up()
    assert receiver.accepted() == [2, 3]

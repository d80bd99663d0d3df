from datetime import datetime

from standardwebhooks import Webhook


def batches(receiver, path=None):
    return [delivery.positions for delivery in receiver.at(path)]


async def backlog(api, receiver, count, data=1, **fields):
    system = await api.system(f"{receiver.url}/a", start=False, **fields)
    receipts = await api.publish(count=count, data=data)
    await system.start()
    return system, [receipt["id"] for receipt in receipts]


async def test_batches_are_cut_by_count_and_signed(api, receiver):
    system, ids = await backlog(api, receiver, 7, batch={"maxEvents": 3})
    await system.caught_up()
    assert batches(receiver) == [[1, 2, 3], [4, 5, 6], [7]]
    assert receiver.sent() == [3, 6, 7]
    assert [d.headers["inorder-previous-position"] for d in receiver.requests] == ["0", "3", "6"]
    assert len({d.headers["webhook-id"] for d in receiver.requests}) == 3
    for delivery in receiver.requests:
        assert list(
            Webhook(system.webhooks[0]["secret"]).verify(delivery.body, delivery.headers)
        ) == ["events"]
    [attempt] = await system.listed(f"attempts?eventId={ids[4]}")
    assert (attempt["position"], attempt["lastPosition"], attempt["events"]) == (4, 6, 3)


async def test_batches_are_cut_by_the_size_of_the_body(api, receiver):
    system = await api.system(receiver.url, start=False, batch={"maxEvents": 1000})
    fields = {"data": "x" * 1000, "timestamp": "2026-01-02T03:04:05Z"}
    await api.publish(count=2, **fields)
    await system.start()
    two = len((await receiver.wait_for(1))[0].body)
    for limit, expected in (
        (two, [[3, 4], [5]]),
        (two - 1, [[6], [7], [8]]),
        (1, [[9], [10], [11]]),
    ):
        await system.caught_up()
        receiver.requests.clear()
        await api.patch(system.path, {"batch": {"maxBytes": limit}})
        await api.publish(count=3, **fields)
        await system.caught_up()
        assert batches(receiver) == expected


async def test_a_batch_spans_several_pages(api, receiver):
    options = {"batch": {"maxEvents": 10, "maxBytes": 16 << 20}}
    system, _ = await backlog(api, receiver, 12, "x" * 900_000, **options)
    await system.caught_up()
    assert [len(batch) for batch in batches(receiver)] == [10, 2]


async def test_a_batch_waits_for_company_until_it_is_full_or_its_time_is_up(api, receiver):
    system = await api.system(receiver.url, batch={"maxEvents": 3, "maxWaitMs": 3_600_000})
    for _ in range(4):
        await api.publish()
    await receiver.wait_for(1)
    await api.patch(system.path, {"batch": {"maxEvents": 3, "maxWaitMs": 50}})
    await system.caught_up()
    assert batches(receiver) == [[1, 2, 3], [4]]


async def test_a_failed_batch_is_retried_whole_and_holds_the_other_webhook(api, receiver):
    receiver.respond = lambda delivery: 400 if delivery.path == "/a" else 200
    system = await api.system(f"{receiver.url}/a", "a", batch={"maxEvents": 10})
    await system.add_webhook(f"{receiver.url}/b")
    await api.publish("a/x", "a/x", "b/x")
    await system.halted()
    await api.publish("a/x", "b/x")
    await system.start()
    await system.halted()
    assert batches(receiver, "/b") == [[1, 2, 3]]
    receiver.respond = 200
    await system.start()
    await system.caught_up()
    assert batches(receiver, "/a") == [[1, 2], [1, 2], [1, 2], [4]]
    assert batches(receiver, "/b") == [[1, 2, 3], [4, 5]]
    assert len({(d.headers["webhook-id"], d.body) for d in receiver.at("/a")[:3]}) == 1


async def test_a_413_halves_the_batch_down_to_one_event(api, receiver):
    receiver.respond = lambda d: 413 if len(d.events) > 2 or 7 in d.positions else 200
    system, _ = await backlog(api, receiver, 8, batch={"maxEvents": 8})
    failure = (await system.halted())["failure"]
    assert (failure["position"], failure["status"], failure["attempts"]) == (7, 413, 1)
    assert [len(batch) for batch in batches(receiver)] == [8, 4, 2, 2, 2, 2, 1]
    assert receiver.accepted() == [1, 2, 3, 4, 5, 6]


async def test_skip_in_a_failed_batch_passes_only_the_named_events(api, receiver):
    receiver.respond = lambda d: 400 if {2, 4} & set(d.positions) else 200
    system, ids = await backlog(api, receiver, 6, batch={"maxEvents": 4})
    await system.halted()
    await api.refused(409, "POST", f"{system.path}/skip", {"eventId": ids[4]})
    for id in (ids[1], ids[3]):
        assert (await system.post("skip", {"eventId": id}))["cursor"] == 0
    await system.start()
    await system.caught_up()
    assert batches(receiver) == [[1, 2, 3, 4], [1, 3], [5, 6]]


async def test_a_finally_failed_batch_is_parked_whole(api, receiver):
    receiver.respond = lambda d: 400 if 1 in d.positions else 200
    system, _ = await backlog(api, receiver, 3, batch={"maxEvents": 2}, onFailure="park")
    await system.caught_up()
    assert [each["position"] for each in await system.listed("parked")] == [1, 2]
    assert receiver.accepted() == [3]


async def test_only_the_standard_profile_is_batched(api, receiver):
    batched = await api.system(receiver.url, batch={})
    new = {"url": receiver.url, "topic": "*", "profile": "authway"}
    await api.refused(422, "POST", f"{batched.path}/webhooks", new)
    await api.refused(422, "PATCH", batched.webhook_path(), {"profile": "authway"})
    other = await api.system(receiver.url, webhook={"profile": "authway"})
    assert (await api.refused(422, "PATCH", other.path, {"batch": {}}))["field"] == "batch"


async def test_a_pace_spaces_all_of_a_systems_requests(api, receiver):
    system = await api.system(f"{receiver.url}/a", maxRequestsPerSecond=20)
    await system.add_webhook(f"{receiver.url}/b")
    await api.publish(count=3)
    await system.caught_up()
    assert receiver.sent() == [1, 1, 2, 2, 3, 3]
    began = sorted(datetime.fromisoformat(a["at"]) for a in await system.listed("attempts"))
    # A lower bound only, which a slow machine cannot break.
    assert (began[-1] - began[0]).total_seconds() >= 0.24


async def test_a_slow_pace_can_be_lifted_at_once(api, receiver):
    system, _ = await backlog(api, receiver, 3, maxRequestsPerSecond=0.001)
    await system.until(lambda status: status["cursor"] == 1)
    await api.patch(system.path, {"maxRequestsPerSecond": None})
    await system.caught_up()
    assert receiver.sent() == [1, 2, 3]

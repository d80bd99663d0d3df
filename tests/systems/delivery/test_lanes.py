"""Lanes: order for each key, and everything else that a system does, with several of them."""

import asyncio
from datetime import datetime

import pytest
from aiohttp import web

from streams.gaps import mark_restored
from streams.lanes import lane_sql
from streams.reading.scanner import Scanner
from systems.delivery import memory
from systems.outbound.profiles import PROFILES
from tests.support.lanes import (
    accepted_events,
    assert_each_key_in_order,
    keys_for,
    lane_of,
    publish_keys,
)
from tests.support.postgres import age_the_log
from tests.support.waiting import until

A, B, C, D = KEYS = keys_for(4)
HOUR = {"schedule": [3600]}


def refuse(*keys, status=503):
    return lambda request: status if request.events[0].get("key") in keys else 200


async def lanes_of(system):
    return await system.api.get(f"{system.path}/lanes")


async def until_accepted(receiver, count):
    await until(lambda: len(receiver.accepted()) >= count, lambda: f"{receiver.accepted()[-20:]}")


async def test_the_hash_is_fixed_and_the_same_in_sql(api, receiver, sql):
    names = ["user-1", "Ünï 🎉", "a\\b'c", "", None]
    system = await api.system(receiver.url, lanes=256)
    await publish_keys(api, names, stream="order")
    await system.caught_up()
    sent = [e["lane"] for e in sorted(accepted_events(receiver), key=lambda e: e["position"])]
    assert sent == [lane_of(name or "order", 256) for name in names]
    assert sent[0] == 0xE4  # The fourth byte of the SHA-256 of "user-1".
    query = f"SELECT {lane_sql('256', '$1::text')} FROM inorder.events e ORDER BY position"
    assert [row[0] for row in await sql.fetch(query, "key")] == sent
    assert {row[0] for row in await sql.fetch(query, "stream")} == {lane_of("order", 256)}


async def test_lanes_send_in_parallel_and_one_request_each(api, receiver):
    gate = receiver.hold()
    system = await api.system(receiver.url, lanes=4)
    await publish_keys(api, KEYS * 3)
    held = await receiver.wait_for(4)
    assert sorted((r.headers["inorder-lane"], r.json["lane"], r.position) for r in held) == [
        (str(lane), lane, lane + 1) for lane in range(4)
    ]
    assert not any("inorder-previous-position" in request.headers for request in held)
    gate.set()
    await system.caught_up()
    assert_each_key_in_order(receiver, 12)


async def test_one_lane_shows_nothing_of_lanes(api, receiver):
    await api.system(receiver.url)
    await publish_keys(api, [A])
    [request] = await receiver.wait_for(1)
    assert "lane" not in request.json
    assert not [name for name in request.headers if "lane" in name]


async def test_every_profile_names_the_lane(api, receiver):
    system = await api.system(lanes=4, laneBy="stream")
    for profile in PROFILES:
        await system.add_webhook(f"{receiver.url}/{profile}", profile=profile)
    await publish_keys(api, KEYS[:2])
    await system.caught_up()
    for profile in PROFILES:
        assert [
            (r.headers["inorder-lane"], r.headers["inorder-lane-previous-position"])
            for r in receiver.at(f"/{profile}")
        ] == [(str(lane_of("user", 4)), previous) for previous in "01"]


@pytest.mark.parametrize("batch", [None, {"maxEvents": 7}])
async def test_a_blocked_lane_holds_little_and_limits_no_other(api, receiver, monkeypatch, batch):
    monkeypatch.setattr(memory, "_ONE_SYSTEM", 4 * 8192)
    most, share = [0], memory.QueueMemory.lane_share

    def watched(self, lanes):
        most[0] = max(most[0], self.used)
        return share(self, lanes)

    monkeypatch.setattr(memory.QueueMemory, "lane_share", watched)
    receiver.respond = refuse(B)
    system = await api.system(receiver.url, lanes=4, retry=HOUR, batch=batch)
    await publish_keys(api, [A, B, B, C] * 100, data="x" * 500)
    await until_accepted(receiver, 200)
    status = await system.retrying()
    assert (status["cursor"], status["failure"]["lane"], status["failure"]["position"]) == (1, 1, 2)

    async def backlogs():
        lanes = (await lanes_of(system))["data"]
        seen = [(each["cursor"], each["pending"], bool(each["failure"])) for each in lanes]
        return seen == [(400, 0, False), (1, 200, True), (400, 0, False), (400, 0, False)]

    await until(backlogs)
    assert 0 < most[0] < 60_000  # The backlog of the blocked lane alone weighs 220,000.
    receiver.respond = 200
    await system.start()
    await system.caught_up()
    assert_each_key_in_order(receiver, 400)
    assert all(len({event["lane"] for event in r.events}) == 1 for r in receiver.requests)
    assert {event["data"] for event in accepted_events(receiver)} == {"x" * 500}


async def test_webhooks_of_a_system_keep_in_step_within_each_lane(api, receiver):
    receiver.respond = lambda r: 503 if (r.path, r.json["key"]) == ("/b", A) else 200
    system = await api.system(f"{receiver.url}/a", lanes=4, retry=HOUR)
    await system.add_webhook(f"{receiver.url}/b")
    await publish_keys(api, [A, B] * 3)
    await until_accepted(receiver, 7)
    assert sorted(receiver.accepted("/a")) == [1, 2, 4, 6]
    assert receiver.accepted("/b") == [2, 4, 6]


@pytest.mark.parametrize(
    "refusal", [{"status": 429}, {"status": 503, "headers": {"Retry-After": "1"}}]
)
async def test_a_request_to_slow_down_pauses_all_lanes_also_after_a_reload(api, receiver, refusal):
    receiver.respond = lambda _: web.Response(**refusal)
    system = await api.system(f"{receiver.url}/a", lanes=4, retry=HOUR)
    await publish_keys(api, [A])
    assert (await system.retrying())["failure"]["pausesAllLanes"]
    receiver.respond = 200
    other = await api.system(f"{receiver.url}/other")
    for change in ({}, {"name": "renamed"}):
        if change:
            await api.patch(system.path, change)
        await publish_keys(api, [B, C, D] * 3)
        await other.caught_up()
        assert receiver.sent("/a") == [1]
    await system.start()
    await system.caught_up()
    assert_each_key_in_order(receiver, 19, "/a")


async def test_the_pace_is_shared_by_all_lanes(api, receiver):
    system = await api.system(receiver.url, lanes=4, maxRequestsPerSecond=20)
    published = datetime.fromisoformat((await system.listed("history"))[0]["at"])
    await publish_keys(api, KEYS * 3)
    await system.caught_up()
    last = max(datetime.fromisoformat(each["at"]) for each in await system.listed("attempts"))
    assert (last - published).total_seconds() >= 11 / 20
    assert_each_key_in_order(receiver, 12)


async def test_final_failures_in_two_lanes_make_one_halt_that_shows_the_earliest(
    api, receiver, mail
):
    gate = asyncio.Event()

    async def respond(request):
        if request.position == 1:
            await gate.wait()
        else:
            await receiver.wait_for(2)
        return 400

    receiver.respond = respond
    system = await api.system(receiver.url, lanes=4)
    await publish_keys(api, [A, B])
    assert (await system.halted())["failure"]["position"] == 2
    gate.set()
    await system.until(lambda s: s["failure"]["position"] == 1 and s["alert"]["state"] == "sent")
    assert [each["action"] for each in await system.listed("history")].count("halted") == 1
    assert len(mail.messages) == 1

    receiver.respond = 200
    await api.patch(system.path, {"autoRestartSeconds": 0.05})
    await system.until(lambda status: status["state"] == "running")
    await publish_keys(api, KEYS)
    await system.caught_up()
    assert_each_key_in_order(receiver, 6)


async def test_park_replay_skip_and_seek_work_in_a_lane(api, receiver):
    receiver.respond = lambda request: 400 if request.position == 2 else 200
    system = await api.system(receiver.url, lanes=4, onFailure="park")
    ids = [each["id"] for each in await publish_keys(api, KEYS * 2)]
    await system.caught_up()
    assert sorted(receiver.accepted()) == [1, 3, 4, 5, 6, 7, 8]
    assert [each["eventId"] for each in await system.listed("parked")] == [ids[1]]

    receiver.respond = 200
    await system.post("parked/replay")
    replay = (await receiver.wait_for(9))[-1]
    assert (replay.position, replay.json["lane"], replay.headers["inorder-replay"]) == (
        2,
        1,
        "true",
    )

    await api.patch(system.path, {"onFailure": "halt"})
    receiver.respond = lambda request: 400 if request.position == 9 else 200
    blocking, _ = await publish_keys(api, [C, C])
    await system.halted()
    await system.post("skip", {"eventId": blocking["id"]})
    await system.start()
    await system.caught_up()
    assert receiver.sent()[9:] == [9, 10]

    await system.stop()
    await system.post("seek", {"to": 5})
    receiver.requests.clear()
    receiver.respond = 200
    await system.start()
    await system.caught_up()
    assert sorted(receiver.accepted()) == [6, 7, 8, 9, 10]


async def test_an_edit_does_not_wait_for_a_lane_that_hangs(api, receiver):
    gate = asyncio.Event()

    async def respond(request):
        if request.position == 1:
            await gate.wait()
        return 200

    receiver.respond = respond
    system = await api.system(receiver.url, lanes=4, timeoutSeconds=120)
    await publish_keys(api, [A, A])
    await receiver.wait_for(1)
    for _ in range(2):
        await api.patch(system.webhook_path(), {"topic": "user, order"})
    await publish_keys(api, [B, C], stream="order")
    await until_accepted(receiver, 2)
    assert sorted(receiver.sent()) == [1, 3, 4]
    gate.set()
    await system.caught_up()
    assert_each_key_in_order(receiver, 4)


async def test_new_lanes_begin_in_a_backlog_above_what_was_sent(api, receiver):
    receiver.respond = lambda request: 503 if request.position == 3 else 200
    system = await api.system(receiver.url, retry=HOUR)
    await publish_keys(api, KEYS * 10)
    await system.retrying()
    await api.patch(system.path, {"lanes": 4})
    assert [(await lanes_of(system))[name] for name in ("lanes", "changing")] == [1, True]
    receiver.respond = 200
    await system.start()
    await system.caught_up()
    assert [r.position for r in receiver.requests if "lane" not in r.json] == [1, 2, 3, 3]
    for lanes in (2, 4):
        await api.patch(system.path, {"lanes": lanes})
        await publish_keys(api, KEYS)
        await system.caught_up()
    assert_each_key_in_order(receiver, 48)


async def test_a_request_that_a_crash_left_unrecorded_is_repeated_in_its_old_lane(serve, receiver):
    process = await serve(lease_seconds=1)
    system = await process.api.system(receiver.url, lanes=4)
    receiver.hold()
    await publish_keys(process.api, KEYS * 2)
    await receiver.wait_for(4)
    await process.kill()
    api = (await serve("--role", "api")).api
    await api.patch(system.path, {"lanes": 3})
    receiver.respond = 200
    await process.start()
    system.api = api
    await system.caught_up()
    assert all(r.json["lane"] == KEYS.index(r.json["key"]) for r in receiver.requests)
    await publish_keys(api, KEYS)
    await system.caught_up()
    assert all(r.json["lane"] == lane_of(r.json["key"], 3) for r in receiver.requests[-4:])
    assert_each_key_in_order(receiver, 12)


async def test_idle_lanes_move_their_cursors_so_that_nothing_is_scanned_twice(api, receiver, sql):
    system = await api.system(receiver.url, lanes=4, batch={"maxEvents": 1000})
    await publish_keys(api, [A] * 1500)
    await system.caught_up()
    await until(lambda: sql.fetchval("SELECT min(position) = 1500 FROM inorder.cursors"))


async def test_retention_keeps_what_a_blocked_lane_needs(node, receiver, sql):
    api = await node(prune_seconds=0.1)
    receiver.respond = refuse(C)
    system = await api.system(receiver.url, lanes=4, retry=HOUR)
    await publish_keys(api, KEYS * 2)
    await system.retrying()
    await age_the_log(sql)
    await api.patch("/api/tenants/default", {"retentionDays": 1})

    async def held():
        tenant = await api.get("/api/tenants/default")
        return tenant["prunedThrough"] == 2 and tenant["retentionHeldBy"]["position"] == 3

    await until(held)


async def test_a_cursor_changes_its_key_so_that_an_old_snapshot_keeps_its_chain_short(
    api, receiver, sql, monkeypatch
):
    monkeypatch.setattr("systems.delivery.progress._WRITES_FOR_A_FENCE", 10)
    system = await api.system(receiver.url)
    await api.publish()
    await system.caught_up()
    before = await sql.fetchval("SELECT fence FROM inorder.cursors")
    await api.publish(count=50)
    await system.caught_up()
    assert await sql.fetchval("SELECT array_agg(fence) FROM inorder.cursors") == [before + 5]
    assert receiver.sent() == list(range(1, 52))


async def test_status_suggests_lanes_to_a_system_behind_a_slow_receiver(api, receiver, sql):
    gate = asyncio.Event()
    receiver.respond = lambda request: 200 if request.position < 3 else _after(gate)
    system = await api.system(receiver.url, timeoutSeconds=120)
    await api.publish(count=100)
    await receiver.wait_for(3)
    await sql.execute("UPDATE inorder.attempts SET duration_us = 1000")
    assert (await system.status())["suggestion"] is None
    await sql.execute("UPDATE inorder.attempts SET duration_us = 500000")
    assert "`lanes`" in (await system.status())["suggestion"]


async def _after(gate):
    await gate.wait()
    return 200


async def test_events_larger_than_a_lanes_share_are_not_read_again_and_again(
    api, receiver, monkeypatch
):
    reads, read = [], Scanner.read

    async def counted(*arguments):
        reads.append(arguments)
        return await read(*arguments)

    monkeypatch.setattr(Scanner, "read", counted)
    gate = receiver.hold()
    system = await api.system(receiver.url, lanes=256, start=False)
    await publish_keys(api, [A] * 6, data="x" * 100_000)
    await system.start()
    await receiver.wait_for(1)
    for _ in range(20):
        await system.status()
    assert len(reads) < 10
    gate.set()
    await system.caught_up()
    assert_each_key_in_order(receiver, 6)


@pytest.mark.parametrize(("gap_first", "in_old_lane"), [(True, 20), (False, 10)])
async def test_only_a_gap_before_a_change_of_lanes_extends_the_old_lanes(
    node, receiver, sql, gap_first, in_old_lane
):
    api = await node(role="api")
    system = await api.system(receiver.url)
    await publish_keys(api, KEYS * 5)
    await sql.execute("UPDATE inorder.systems SET sent_through = 10")  # As a crash leaves it.
    if gap_first:
        await mark_restored(api.services.db)
    await api.patch(system.path, {"lanes": 4})
    await publish_keys(api, KEYS)
    await mark_restored(api.services.db)
    await node(role="worker")
    await system.caught_up()
    assert sum("lane" not in request.json for request in receiver.requests) == in_old_lane
    assert len(receiver.requests) == 24

import asyncpg
import pytest
from aiohttp import web

from tests.support.postgres import with_permit
from tests.support.waiting import until

PERSONAL = {"key": "ada", "attributes": {"city": "London"}, "data": {"name": "Ada"}}


async def publish(api, id, **fields):
    return await api.post("/api/events", {"id": id, "stream": "user", "type": "x", **fields})


async def holds(sql, text):
    """The tables in which `text` occurs, also as bytes."""
    tables = await sql.fetch("SELECT tablename FROM pg_tables WHERE schemaname = 'inorder'")
    search = "SELECT count(*) FROM inorder.{} t WHERE t::text ~ $1"
    pattern = f"{text}|{text.encode().hex()}"
    return [name for (name,) in tables if await sql.fetchval(search.format(name), pattern)]


async def test_an_erased_event_keeps_its_place_and_loses_its_content(api, receiver, sql):
    receiver.respond = lambda delivery: web.Response(body=delivery.body)
    await api.post("/api/tenants", {"id": "other"})
    system = await api.system(receiver.url)
    personal = {"key": "k-Lovelace", "attributes": {"a": "Lovelace"}, "data": "Lovelace"}
    await publish(api, "one", **personal)
    await publish(api, "two", key="bob", data="Babbage")
    await publish(api, "three", **personal)
    await publish(api.using(tenant="other"), "one", key="k-Lovelace", data=1)
    await system.caught_up()
    before = await api.get("/api/events/one")
    assert "attempts" in await holds(sql, "Lovelace")

    eraser = await api.new_key("erase")
    assert await eraser.post("/api/erasures", {"key": "k-Lovelace"}) == {"erased": 2}
    assert await eraser.post("/api/erasures", {"key": "k-Lovelace"}) == {"erased": 0}
    assert (await api.using(tenant="other").get("/api/events/one"))["key"] == "k-Lovelace"
    await api.delete("/api/tenants/other")
    await until(lambda: sql.fetchval("SELECT count(*) = 1 FROM inorder.tenants"), "the removal")
    assert await holds(sql, "Lovelace") == []
    assert {"attempts", "events"} == set(await holds(sql, "Babbage"))

    del before["key"], before["attributes"]
    expected = before | {"data": None, "erased": True}
    assert await api.get("/api/events/one") == expected
    for path in ("/api/events", "/api/streams/user/events"):
        assert (await api.get(path))["data"][0] == expected
    records = await eraser.listed("/api/erasures?limit=1")
    assert [(each["erased"], each["eventId"]) for each in records] == [(0, None), (2, None)]

    # A publisher's late retry does not bring it back, and neither does a seek.
    assert (await publish(api, "one", **personal))["data"][0]["duplicate"]
    await system.stop()
    await system.post("seek", {"to": "beginning"})
    await system.start()
    await system.caught_up()
    assert receiver.sent() == [1, 2, 3, 2]
    assert await holds(sql, "Lovelace") == []


async def test_a_pending_or_parked_event_needs_force(api, receiver, sql):
    receiver.respond = lambda delivery: web.Response(status=400, body=delivery.body)
    parking = await api.system(receiver.url, name="parking", onFailure="park")
    halting = await api.system(receiver.url, name="halting")
    await api.system(receiver.url, "order", name="unconcerned", start=False)
    await publish(api, "one", **PERSONAL)
    await parking.caught_up()
    await halting.halted()

    problem = await api.refused(409, "POST", "/api/erasures", {"eventId": "one"})
    named = [name in problem["detail"] for name in (parking.id, "halting", "unconcerned")]
    assert (problem["code"], named) == ("event_needed", [True, True, False])
    assert (await api.get("/api/events/one"))["data"] == PERSONAL["data"]
    assert await api.listed("/api/erasures") == []

    assert await api.post("/api/erasures", {"eventId": "one", "force": True}) == {"erased": 1}
    assert await parking.listed("parked") == []
    assert await holds(sql, "London") == []
    assert "erased" in [entry["action"] for entry in await parking.listed("history")]
    receiver.respond = 200
    await halting.start()
    await api.publish()
    await halting.caught_up()
    await parking.caught_up()
    assert receiver.sent() == [1, 1, 2, 2]


async def test_a_runner_drops_the_copy_that_it_has_in_memory(api, receiver):
    release = receiver.hold()
    system = await api.system(receiver.url, start=False)
    await api.publish()
    await publish(api, "two", **PERSONAL)
    await api.publish()
    await system.start()
    await receiver.wait_for(1)
    await api.post("/api/erasures", {"key": "ada", "force": True})
    release.set()
    await system.caught_up()
    assert receiver.sent() == [1, 3]


async def test_a_retry_of_an_erased_event_ends(api, receiver):
    receiver.respond = lambda delivery: 503 if delivery.position == 1 else 200
    system = await api.system(receiver.url, retry={"schedule": [3600]})
    await publish(api, "one", **PERSONAL)
    await api.publish()
    await system.retrying()
    await api.post("/api/erasures", {"key": "ada", "force": True})
    assert (await system.caught_up())["failure"] is None
    assert receiver.sent() == [1, 2]


async def test_events_from_sql_that_are_not_in_the_log_are_erased_too(node, sql):
    api = await node(role="api")
    await api.publish(count=2500, key="ada")
    await sql.execute(
        """
        SELECT inorder.publish('s', 't', '"Lovelace"', key => 'ada');
        INSERT INTO inorder.rejected_events
            (tenant, number, id, stream, type, key, data, code, detail)
        SELECT tenant, number, id, stream, type, key, data, 'invalid', '' FROM inorder.outbox
        """
    )
    await api.refused(409, "POST", "/api/erasures", {"key": "ada"})
    assert await api.post("/api/erasures", {"key": "ada", "force": True}) == {"erased": 2502}
    assert await holds(sql, "Lovelace") == []


async def test_a_request_must_name_one_thing_that_exists(node):
    api = await node(role="api")
    for body in ({}, {"key": "a", "eventId": "b"}, {"key": "\0"}, {"key": 1}):
        await api.refused(422, "POST", "/api/erasures", body)
    await api.refused(404, "POST", "/api/erasures", {"eventId": "none"})
    assert await api.listed("/api/erasures") == []


async def test_the_database_refuses_every_other_change(node, sql):
    await publish(await node(role="api"), "one", **PERSONAL)
    erase = "UPDATE inorder.events SET erased = true, key = NULL, attributes = NULL, data = 'null'"
    with pytest.raises(asyncpg.RestrictViolationError):
        await sql.execute(erase)
    for change in (
        f"{erase}, type = 'other'",
        f"{erase}, timestamp = now()",
        "UPDATE inorder.events SET erased = true",
        "UPDATE inorder.events SET data = '1'",
        "DELETE FROM inorder.events",
        "TRUNCATE inorder.events",
    ):
        with pytest.raises(asyncpg.RestrictViolationError):
            await with_permit(sql, "erasing", change)
    await with_permit(sql, "erasing", erase)
    with pytest.raises(asyncpg.RestrictViolationError):
        await with_permit(sql, "erasing", "UPDATE inorder.events SET erased = false")

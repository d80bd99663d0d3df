import uuid

import asyncpg
import pytest

from tests.support.postgres import connect
from tests.support.waiting import until

PUBLISH = "SELECT inorder.publish('user', $1, $2)"


async def test_a_commit_publishes_in_order_and_a_rollback_publishes_nothing(api, receiver, sql):
    await api.system(receiver.url)
    with pytest.raises(ZeroDivisionError):
        async with sql.transaction():
            await sql.execute(PUBLISH, "lost", "1")
            raise ZeroDivisionError
    async with sql.transaction():
        id = await sql.fetchval(PUBLISH, "first", ' {"b":1,  "a":1.10, "z":"\\u0000"} ')
        await sql.execute(PUBLISH, "second", "2")
    await sql.execute("SELECT inorder.publish('User', 'third', '3', key => 'ada', id => 'mine')")
    first, second, third = await receiver.wait_for(3)
    assert first.json["id"] == id
    assert first.body.endswith(b'"data":{"b":1,  "a":1.10, "z":"\\u0000"}}')
    assert (second.json["type"], second.position) == ("second", 2)
    assert [third.json[name] for name in ("id", "key", "stream")] == ["mine", "ada", "user"]


async def test_an_open_transaction_blocks_no_other_publisher(api, receiver, sql, database):
    await api.system(receiver.url)
    async with sql.transaction(), connect(database) as other:
        await sql.execute(PUBLISH, "slow", "1")
        await other.execute(PUBLISH, "quick", "1")
        await receiver.wait_for(1)
        await api.publish("user/http")
        await receiver.wait_for(2)
    assert [d.json["type"] for d in await receiver.wait_for(3)] == ["quick", "http", "slow"]


async def test_two_sequencers_keep_the_order_of_many_calls(node, receiver, sql):
    api, _ = await node(), await node(role="worker")
    await api.system(receiver.url, batch={"maxEvents": 1000})
    for start in range(0, 4500, 1500):
        await sql.execute(
            "SELECT inorder.publish('s', 't', to_json(n)) FROM generate_series($1, $1 + 1499) n",
            start,
        )
    await until(lambda: len(receiver.accepted()) >= 4500)
    assert [e["data"] for d in receiver.requests for e in d.events] == list(range(4500))


async def test_a_bad_name_or_size_is_rejected_at_the_call(node, sql):
    await node(max_event_bytes=100)
    for arguments, cause in {
        "'a b', 't', '1'": "stream",
        "E'a\\n', 't', '1'": "stream",
        "NULL, 't', '1'": "stream",
        "'s', 'a,b', '1'": "type",
        "'s', 'é', '1'": "type",
        "'s', 't', NULL": "data",
        "'s', 't', to_json(repeat('x', 99))": "limit is 100",
        "'s', 't', '1', ''": "id",
        "'s', 't', '1', NULL, repeat('k', 1025)": "key",
        "'s', 't', '1', tenant => 'nobody'": "no tenant",
    }.items():
        with pytest.raises(asyncpg.InvalidParameterValueError, match=cause):
            await sql.execute(f"SELECT inorder.publish({arguments})")


async def test_a_row_that_is_refused_later_is_kept_counted_and_blocks_nothing(api, receiver, sql):
    await api.system(receiver.url)
    await api.publish("user/t", id="taken", data=1)
    await api.call("PUT", "/api/event-types/user/strict", {"schema": {"type": "string"}})
    await sql.execute(
        """
        SELECT inorder.publish('user', 't', '2', 'taken');
        SELECT inorder.publish('user', 't', '1', 'taken');
        SELECT inorder.publish('user', 'strict', '5');
        SELECT inorder.publish('user', 't', (repeat('[', 70) || repeat(']', 70))::json);
        SELECT inorder.publish('user', 't', '"\\ud800"');
        SELECT inorder.publish('user', 'fine', '3');
        """
    )
    assert (await receiver.wait_for(2))[1].json["type"] == "fine"
    rejected = await api.listed("/api/rejected-events?limit=2")
    codes = ["id_conflict", "schema_violation", "too_deep", "invalid_json"]
    assert [each["code"] for each in rejected] == codes
    assert rejected[0]["data"] == 2
    assert b"inorder_events_rejected 4.0" in (await api.send("GET", "/metrics")).body
    await api.delete(f"/api/rejected-events/{rejected[0]['number']}")
    assert len(await api.listed("/api/rejected-events")) == 3


async def test_the_documented_grant_allows_publishing_and_nothing_else(api, sql):
    role = f"shop_{uuid.uuid4().hex}"
    await api.post("/api/tenants", {"id": "acme"})
    await sql.execute(f"CREATE ROLE {role}; GRANT USAGE ON SCHEMA inorder TO {role}")
    try:
        await sql.execute(f"SET ROLE {role}")
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            await sql.execute(PUBLISH, "t", "1")
        await sql.execute(
            f"RESET ROLE; GRANT EXECUTE ON FUNCTION inorder.publish TO {role}; SET ROLE {role}"
        )
        await sql.execute("SELECT inorder.publish('s', 't', '1', tenant => 'acme')")
        for table in ("events", "outbox", "webhooks"):
            with pytest.raises(asyncpg.InsufficientPrivilegeError):
                await sql.execute(f"TABLE inorder.{table}")
    finally:
        await sql.execute(f"RESET ROLE; DROP OWNED BY {role}; DROP ROLE {role}")
    page = await api.using(tenant="acme").get("/api/events?wait=30")
    assert [e["tenant"] for e in page["data"]] == ["acme"]

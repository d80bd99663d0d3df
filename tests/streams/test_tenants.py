import asyncpg
import pytest

from streams.gaps import mark_restored
from systems.manage.tenant_removal import close_tenant, remove_deleted_tenants
from tests.support.waiting import until

ACME = "/api/tenants/acme"


async def rows_of(sql, tenant):
    """By table, from the database's own catalogue."""
    tables = await sql.fetch(
        "SELECT table_name FROM information_schema.columns "
        "WHERE table_schema = 'inorder' AND column_name = 'tenant'"
    )
    counts = {
        name: await sql.fetchval(f"SELECT count(*) FROM inorder.{name} WHERE tenant = $1", tenant)
        for (name,) in tables
    }
    return {name: count for name, count in counts.items() if count}


async def test_limits_are_null_until_set_and_change_one_at_a_time(node):
    api = await node(role="api")
    none = {"eventsPerSecond": None, "systems": None}
    assert (await api.get("/api/tenants/default"))["limits"] == none
    created = await api.post("/api/tenants", {"id": "acme", "limits": {"systems": 3}})
    assert created["limits"] == none | {"systems": 3}
    for change, expected in (
        ({"limits": {"eventsPerSecond": 50}}, {"eventsPerSecond": 50, "systems": 3}),
        ({"retentionDays": 1}, {"eventsPerSecond": 50, "systems": 3}),
        ({"limits": {"systems": None}}, {"eventsPerSecond": 50, "systems": None}),
        ({"limits": None}, none),
    ):
        assert (await api.patch(ACME, change))["limits"] == expected
    for name, value in (("eventsPerSecond", 0), ("systems", -1), ("systems", 2**31), ("rate", 1)):
        problem = await api.refused(422, "PATCH", ACME, {"limits": {name: value}})
        assert problem["field"] == f"limits.{name}"


async def test_deleting_a_tenant_removes_all_its_rows_and_no_others(api, receiver, sql):
    receiver.respond = lambda delivery: 400 if delivery.position == 2 else 200
    await api.post("/api/tenants", {"id": "acme"})
    acme = api.using(tenant="acme")
    for client in (api, acme):
        parking = await client.system(receiver.url, "user", onFailure="park")
        halting = await client.system(receiver.url, "user")
        await client.call("PUT", "/api/event-types/s/t", {"schema": {"type": "string"}})
        await client.publish(count=3)
        await client.publish("bulk/x", count=2500, key="k")
        await client.post(f"{parking.path}/start", headers={"Idempotency-Key": "1"})
        await halting.post("links", {"expiresInSeconds": 600})
        await parking.caught_up()
        await halting.until(lambda status: status["alert"] and status["alert"]["state"] == "sent")
    key = await acme.new_key("publish")
    await key.publish("bulk/x")
    await acme.refused(422, "POST", "/api/events", {"stream": "s", "type": "t", "data": 1})
    await mark_restored(api.services.db)
    others = await rows_of(sql, "default")
    assert {"events", "gaps", "attempts", "parked", "alerts"} < (await rows_of(sql, "acme")).keys()

    await api.delete(ACME)
    await api.refused(404, "GET", ACME)
    await api.refused(404, "DELETE", ACME)
    await acme.refused(404, "GET", "/api/events")
    await key.refused(401, "POST", "/api/events", {"stream": "s", "type": "t", "data": 1})
    await until(lambda: sql.fetchval("SELECT count(*) = 1 FROM inorder.tenants"), "the removal")
    assert await rows_of(sql, "acme") == {}
    assert await rows_of(sql, "default") == others
    assert (await api.refused(409, "DELETE", "/api/tenants/default"))["code"] == "default_tenant"

    # The id names a new log, without the old one's positions or schemas.
    await api.post("/api/tenants", {"id": "acme"})
    assert (await acme.publish("s/t"))[0]["position"] == 1


async def test_a_worker_finishes_a_deletion_that_was_interrupted(node, sql):
    api = await node(role="api")
    await api.post("/api/tenants", {"id": "acme"})
    acme = api.using(tenant="acme")
    await acme.publish(count=5)
    publish = "SELECT inorder.publish('s', 't', '1', tenant => 'acme')"
    await close_tenant(api.services.db, "acme")

    assert [tenant["id"] for tenant in await api.listed("/api/tenants")] == ["default"]
    await acme.refused(404, "POST", "/api/events", {"stream": "s", "type": "t", "data": 1})
    problem = await api.refused(409, "POST", "/api/tenants", {"id": "acme"})
    assert problem["code"] == "tenant_being_deleted"
    with pytest.raises(asyncpg.InvalidParameterValueError, match="there is no tenant"):
        await sql.execute(publish)
    await node(role="worker")
    await until(lambda: sql.fetchval("SELECT count(*) = 1 FROM inorder.tenants"), "the removal")
    assert await rows_of(sql, "acme") == {}


async def test_an_event_from_a_transaction_that_outlives_its_tenant_is_removed(node, sql):
    api = await node(role="api")
    await api.post("/api/tenants", {"id": "acme"})
    async with sql.transaction():
        await sql.execute("SELECT inorder.publish('s', 't', '1', tenant => 'acme')")
        await api.delete(ACME)
    await remove_deleted_tenants(api.services.db)
    assert await rows_of(sql, "acme") == {}

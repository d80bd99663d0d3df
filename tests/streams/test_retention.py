from datetime import UTC, datetime

from api.idempotency import prune_replies
from streams.retention import prune_events
from systems.manage.retention import first_needed, prune_records
from tests.support.postgres import age_the_log, backdate
from tests.support.waiting import until

TENANT = "/api/tenants/default"


async def pruned(api):
    """Prunes, and returns the tenant."""
    await prune_events(api.services.db, first_needed)
    return await api.get(TENANT)


async def test_events_are_kept_until_a_tenant_asks_and_numbers_are_never_reused(node, sql):
    api = await node(role="api")
    await api.post("/api/tenants", {"id": "other"})
    await api.using(tenant="other").publish()
    await api.publish(count=2500)
    await age_the_log(sql)
    await api.publish(timestamp="2001-01-01T00:00:00Z")
    assert (await pruned(api))["prunedThrough"] == 0

    await api.patch(TENANT, {"retentionDays": 7})
    await node(role="worker", prune_seconds=0.1)

    async def done():
        return (await api.get(TENANT))["prunedThrough"] == 2500

    await until(done)
    assert await sql.fetchval("SELECT count(*) FROM inorder.events") == 2
    assert [(r["position"], r["sequence"]) for r in await api.publish()] == [(2502, 2502)]


async def test_what_is_pending_or_parked_is_kept_and_the_holder_is_named(api, receiver, sql):
    receiver.respond = lambda delivery: 400 if delivery.position == 3 else 200
    parking = await api.system(receiver.url, name="parking", onFailure="park")
    stopped = await api.system(receiver.url, "late", name="stopped", start=False)
    await api.system(receiver.url, "never", name="unconcerned", start=False)
    receipts = await api.publish(*["user/x"] * 5, "late/x", "user/x")
    await parking.caught_up()
    await age_the_log(sql)
    await api.patch(TENANT, {"retentionDays": 1})

    tenant = await pruned(api)
    assert tenant["prunedThrough"] == 2
    assert tenant["retentionHeldBy"] == {"systemId": parking.id, "name": "parking", "position": 3}
    await api.delete(f"{parking.path}/parked/{receipts[2]['id']}")
    tenant = await pruned(api)
    assert (tenant["prunedThrough"], tenant["retentionHeldBy"]["name"]) == (5, "stopped")
    await stopped.start()
    await stopped.caught_up()
    tenant = await pruned(api)
    assert (tenant["prunedThrough"], tenant["retentionHeldBy"]) == (7, None)


async def test_a_read_or_seek_below_the_oldest_kept_event_says_so(node, receiver, sql):
    api = await node(role="api")
    await api.publish(count=3)
    await age_the_log(sql)
    await api.publish(count=2)
    await api.patch(TENANT, {"retentionDays": 1})
    await pruned(api)
    system = await api.system(receiver.url, start=False)
    for method, path, body in (
        ("GET", "/api/events?after=2", None),
        ("GET", "/api/streams/user/events?after=0", None),
        ("POST", f"{system.path}/seek", {"to": 2}),
        ("POST", f"{system.path}/seek", {"to": "2001-01-01T00:00:00Z"}),
        ("POST", f"{system.path}/webhooks", {"url": receiver.url, "topic": "*", "startFrom": 0}),
    ):
        problem = await api.refused(410, method, path, body)
        assert problem["code"] == "pruned" and " 3" in problem["detail"]
    for path in ("/api/events", "/api/events?after=3", "/api/streams/user/events"):
        assert [e["position"] for e in (await api.get(path))["data"]] == [4, 5]
    assert (await system.post("seek", {"to": "beginning"}))["cursor"] == 3
    assert (await system.post("seek", {"to": datetime.now(UTC).isoformat()}))["cursor"] == 5


async def test_old_attempts_idempotency_records_and_sent_alerts_are_pruned(
    api, receiver, mail, sql
):
    async def make_records(key):
        system = await api.system(receiver.url)
        await api.post(
            "/api/events", {"stream": "s", "type": "t", "data": 1}, headers={"Idempotency-Key": key}
        )
        await system.until(lambda status: status["alert"] and status["alert"]["state"] == "sent")
        return system

    receiver.respond = 400
    await make_records("old")
    await api.delete((await make_records("old, of a deleted system")).path)
    await sql.execute("UPDATE inorder.attempts SET id = id - 31 * 86400e6::bigint")
    await backdate(sql, "alerts", "sent_at", days=31)
    await backdate(sql, "idempotency", "created_at", hours=25)
    recent = await make_records("new")
    await prune_records(api.services.db, 30)
    await prune_replies(api.services.db)
    assert await sql.fetchval("SELECT count(*) FROM inorder.attempts") == 1
    assert len(await recent.listed("attempts")) == 1
    assert [r[0] for r in await sql.fetch("SELECT system_id FROM inorder.alerts")] == [recent.id]
    assert [r[0] for r in await sql.fetch("SELECT key FROM inorder.idempotency")] == ["new"]

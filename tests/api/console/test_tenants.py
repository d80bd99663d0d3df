"""A tenant's limits, gaps and deletion, and erasing events."""

from streams.gaps import mark_restored


async def test_limits_are_set_and_a_tenant_is_deleted(api, operator):
    await operator.fill("/tenants", {"id": "acme", "limits.systems": "0"})
    refused = await operator.fill("/tenants/acme", {"limits.eventsPerSecond": "0"}, 422)
    assert list(refused.faults) == ["limits.eventsPerSecond"]
    listed = await operator.fill("/tenants/acme", {"limits.eventsPerSecond": "50"})
    assert "at most 50 events a second · at most 0 systems" in listed.text
    new = {"name": "crm", "ownerEmail": "ops@example.com"}
    page = await operator.fill("/new-system?tenant=acme", new, 422)
    assert page.fields.items() >= new.items() and "limit" in page.text

    path = "/tenants/acme/delete?tenant=acme"
    await operator.fill(path, {"confirmation": "acne"}, 422)
    assert (await operator.fill(path, {"confirmation": "acme"})).path == "/tenants"
    await api.refused(404, "GET", "/api/tenants/acme")


async def test_no_count_includes_a_gap(api, operator, receiver):
    system = await api.system(receiver.url, start=False)
    await api.publish(count=2)
    gap = (await mark_restored(api.services.db))["default"]
    await api.publish(count=3)
    assert "5 events, kept forever · 1 gap" in (await operator.open("/tenants")).text
    shown = f"Restore Position 2 is followed by {gap.next:,}"
    assert shown in (await operator.open("/tenants/default")).text
    assert "Stopped 5 " in (await operator.open("/")).text
    assert "5 events are pending" in (await operator.open(f"/systems/{system.id}")).text
    assert "not get 5 events" in (await operator.open(f"/systems/{system.id}/seek?to=end")).text

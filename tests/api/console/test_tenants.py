"""A tenant's limits, gaps and deletion, and erasing events."""

import re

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


async def test_events_are_erased_only_when_no_system_needs_them_or_by_force(
    api, operator, receiver, visitor
):
    await api.system(receiver.url, name="needy", start=False)
    [event, _] = await api.publish(count=2, key="ada", data="personal")
    created = await operator.fill("/keys", {"name": "privacy", "read": "on", "erase": "on"})
    eraser = await visitor(re.search(r"ino_\w+(?=</pre>)", created.html)[0])
    assert list((await eraser.fill("/erasures", {}, 422)).faults) == ["key"]
    assert "needy" in (await eraser.fill("/erasures", {"key": "ada"}, 422)).text
    done = await eraser.fill("/erasures", {"key": "ada", "force": "on"})
    assert "2 events erased" in done.text and "2 events, by key, forced" in done.text
    pages = await operator.crawl()
    assert "Erased" in pages[f"/event?id={event['id']}"].text
    assert not [path for path, page in pages.items() if "personal" in page.html]

"""Restarting after an outage, and rejected events."""

import re
from urllib.parse import urlencode

from tests.api.console.visitor import MARKUP, TAG
from tests.support.mail import text_of
from tests.support.waiting import until


async def test_a_restart_starts_the_systems_that_it_listed(api, operator, receiver, mail):
    await api.post("/api/tenants", {"id": "acme"})
    receiver.respond = 503

    async def halt(client, name):
        system = await client.system(receiver.url, name=name)
        await client.publish()
        return system, (await system.halted())["haltedAt"]

    earlier, _ = await halt(api, "earlier")
    ours, since = await halt(api, MARKUP)
    theirs, _ = await halt(api.using(tenant="acme"), "theirs")
    receiver.respond = 200

    async def plan(**query):
        page = await operator.open(f"/restart-halted?{urlencode({'since': since, **query})}")
        return page, re.findall(r"/systems/(\w+)", page.html)

    assert "/restart-halted" in (await operator.open("/")).links
    assert (await plan(allTenants="on"))[1] == [ours.id, theirs.id]
    assert (await plan(tenant="acme"))[1] == [theirs.id]
    page, listed = await plan()
    assert listed == [ours.id] and "Start 1 system?" in page.text and MARKUP in page.text
    assert "1 system started." in (await operator.post("/restart-halted", page.fields)).text
    await ours.caught_up()
    assert (await theirs.status())["state"] == "halted"

    page, _ = await plan(allTenants="on")
    await operator.post("/restart-halted", page.fields)
    await theirs.caught_up()
    assert (await earlier.status())["state"] == "halted"
    assert "No system has halted since then" in (await plan(allTenants="on"))[0].text
    assert sum("outage" in text_of(each) for each in await mail.wait_for(5)) == 2


async def test_a_restart_needs_an_operator_and_a_time_with_a_zone(api, operator, visitor):
    typed = {"since": "2026-01-02 03:04", "allTenants": "on"}
    for page in (
        await operator.open(f"/restart-halted?{urlencode(typed)}", 422),
        await operator.post("/restart-halted", typed, 422),
    ):
        assert "no time zone" in page.faults["since"] and page.fields.items() >= typed.items()
    manager = await visitor((await api.new_key("read", "manage")).key)
    await manager.open("/restart-halted", 403)
    await manager.post("/restart-halted", {"since": "2026-01-02T03:04:05Z"}, 403)


async def test_rejected_events_are_shown_as_text_and_discarded(api, operator, sql):
    await api.publish(id=TAG)
    publish = "SELECT inorder.publish('user', $1, $2::text::json, $3, $4)"
    await sql.execute(publish, TAG, '{"a":"<i data-injected>"}', TAG, MARKUP)
    await sql.execute(publish, "broken", '"\\ud800"', None, None)
    await sql.execute(publish, "deep", "[" * 2000 + "]" * 2000, None, None)
    await sql.execute(publish, "long", f'"{"x" * 100_000}"', TAG, None)
    await until(lambda: sql.fetchval("SELECT count(*) = 4 FROM inorder.rejected_events"))

    assert "/events/rejected" in (await operator.open("/events")).links
    page = await operator.open("/events/rejected")
    for words in (
        MARKUP,
        '{ "a": "<i data-injected>" }',
        '"\\ud800"',
        "nested",
        "returns all of it",
    ):
        assert words in page.text
    assert not any("data-injected" in name for _, each in page.elements for name in each)
    assert len(page.html) < 50_000
    first, *rest = [link for link in page.links if link.endswith("/discard")]
    after = await operator.fill(first, {})
    assert "was discarded" in after.text
    assert [link for link in after.links if link.endswith("/discard")] == rest
    await operator.fill(first, {}, 404)


async def test_rejected_events_are_guarded_as_in_the_api(api, operator, visitor, sql):
    await api.post("/api/tenants", {"id": "acme"})
    await api.publish(id="taken")
    await sql.execute("SELECT inorder.publish('user', 'refused', '1', 'taken')")
    [event] = await until(lambda: api.listed("/api/rejected-events"))
    discard = f"/events/rejected/{event['number']}/discard"
    system = await api.system()

    owner = await visitor((await api.new_key("read", "manage", systemId=system.id)).key)
    await owner.open("/events/rejected", 403)
    await owner.post(discard, status=403)
    reader = await visitor((await api.new_key("read")).key)
    page = await reader.open("/events/rejected")
    assert "user/refused" in page.text and discard not in page.links
    await reader.open(discard, 403)
    assert "user/refused" not in (await operator.open("/events/rejected?tenant=acme")).text
    await operator.post(f"{discard}?tenant=acme", status=404)
    manager = await visitor((await api.new_key("manage")).key)
    await manager.open("/events/rejected", 403)
    assert (await manager.fill(discard, {})).path == "/"
    assert not await api.listed("/api/rejected-events")

"""Lanes, scopes, alerts, links and tenants' limits."""

import re

from tests.inorder.cli.commands import Terminal, make_gap
from tests.support.waiting import until

CREATE = ("systems", "create", "crm", "--owner", "ops@example.com")


async def answered(spawn, reply, *words):
    """Runs a command on a terminal, replies to its question, and returns the exit code."""
    with Terminal() as terminal:
        command = spawn(*words, stdin=terminal.slave)
        await command.says(r"\? \[y/N\]")
        terminal.type(f"{reply}\n")
        return await command.ends()


async def test_a_name_in_use_asks_first_on_a_terminal_only(cli, api, spawn):
    assert (await cli(*CREATE)).err == ""
    assert await answered(spawn, "n", *CREATE) == 1
    assert len(await api.listed("/api/systems")) == 1
    assert await answered(spawn, "y", *CREATE) == 0
    assert "already exists" in (await cli(*CREATE)).err
    assert len(await api.listed("/api/systems")) == 3


async def test_lanes_come_with_a_warning_and_show_which_one_blocks(cli, api, receiver, spawn):
    system = await api.system(receiver.url, retry={"schedule": [3600]})
    turn_on = ("systems", "update", "crm", "--lanes", 4)
    assert await answered(spawn, "", *turn_on) == 1
    assert (await system.status())["lanes"] == 1
    assert "would discard events" in (await cli(*turn_on)).err
    assert (await cli("systems", "update", "crm", "--lanes", 8, "--lane-by", "stream")).err == ""
    assert "--lanes must be at most 256" in (await cli(*turn_on[:-1], 257, code=2)).err

    receiver.respond = 503
    [receipt] = await api.publish()
    await system.retrying()
    lane = receiver.requests[0].headers["inorder-lane"]
    rows = (await cli("systems", "lanes", "crm")).out
    assert re.search(rf"^{lane} .*HTTP 503", rows, re.MULTILINE) and receipt["id"] in rows
    assert len((await cli("systems", "lanes", "crm", "--json")).json) == 8
    status = (await cli("systems", "status", "crm")).out
    assert "8, by stream" in status and "inorder systems lanes" in status


async def test_scope_alerts_and_links(cli, api):
    flags = "--scope user --scope-match org=a --scope-match org=b"
    flags += " --alert-email a@example.com,b@example.com --alert-email c@example.com"
    system = (await cli(*CREATE, *flags.split(), "--json")).json
    assert system["alertEmails"] == [f"{name}@example.com" for name in "abc"]
    assert "user, where org is a or b" in (await cli("systems", "status", "crm")).out

    async def update(flags):
        return (await cli("systems", "update", "crm", "--json", *flags.split())).json

    assert (await update("--scope order"))["scope"] == {
        "topic": "order",
        "match": {"org": ["a", "b"]},
    }
    assert (await update("--scope-match none"))["scope"] == {"topic": "order", "match": None}
    cleared = await update("--scope none --alert-email none")
    assert (cleared["scope"], cleared["alertEmails"]) == (None, [])
    await cli("systems", "update", "crm", "--scope", "", code=2)

    url = (await cli("systems", "link", "crm", "--expires-in", "2d")).out.strip()
    assert "crm" in (await api.using(None).send("GET", url.removeprefix(api.url))).body.decode()
    assert "--expires-in" in (await cli("systems", "link", "crm", "--expires-in", "8d", code=2)).err


async def test_waiting_continues_past_a_gap_and_does_not_count_it(cli, api, receiver):
    await api.system(receiver.url, start=False, timeoutSeconds=300)
    await api.publish(count=2)
    await make_gap(api)
    [last] = await api.publish()
    assert re.search(r"Lag +3 ", (await cli("systems", "status", "crm")).out)
    gate = receiver.hold()
    held = receiver.respond
    receiver.respond = lambda delivery: 200 if delivery.position < 3 else held(delivery)
    await cli("systems", "start", "crm")
    await until(lambda: len(receiver.requests) == 3)
    assert "lag 1" in (await cli("systems", "start", "crm", "--timeout", 0, code=1)).err
    gate.set()
    assert f"position {last['position']}" in (await cli("systems", "start", "crm", "--wait")).out
    assert re.search(
        rf"2 +{last['position']} +restore", (await cli("tenants", "get", "default")).out
    )


async def test_a_tenants_limits_and_deletion(cli, api):
    await cli("tenants", "create", "acme", "--events-per-second", 1500, "--max-systems", 5)
    assert "1,500 events/s, 5 systems" in (await cli("tenants", "list")).out
    changed = (await cli("tenants", "update", "acme", "--max-systems", "none", "--json")).json
    assert changed["limits"] == {"eventsPerSecond": 1500, "systems": None}
    assert "--yes" in (await cli("tenants", "delete", "acme", code=2)).err
    await cli("tenants", "delete", "acme", "--yes")
    await cli("publish", "s", "t", "1", "--tenant", "acme", code=3)


async def test_status_suggests_lanes_for_a_slow_receiver(cli, api, receiver, monkeypatch):
    monkeypatch.setattr("systems.model.status._SLOW_SECONDS", 0)
    receiver.hold()
    await api.system(receiver.url, timeoutSeconds=300)
    await api.publish(count=2)
    await receiver.wait_for(1)
    assert re.search("Suggestion .*lanes", (await cli("systems", "status", "crm")).out, re.DOTALL)

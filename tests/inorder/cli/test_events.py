"""`inorder events`, and what `inorder systems` shows of an event's attempts."""

import json

from aiohttp import web

from tests.support import commands


async def listed(cli, *words):
    return [event["position"] for event in (await cli("events", "list", "--json", *words)).json]


async def test_listing_by_key_type_and_time(cli, api, sql):
    await api.publish("user/user.created", "order/paid", key="ada")
    between = (await sql.fetchval("SELECT clock_timestamp()")).isoformat()
    await api.publish("user/user.created", key="bob")
    assert await listed(cli) == [3, 2, 1]
    assert await listed(cli, "--key", "ada", "--since", "1h") == [2, 1]
    assert await listed(cli, "--type", "user.created") == [3, 1]
    assert await listed(cli, "--search", "user.created", "--key", "bob") == [3]
    assert await listed(cli, "order") == [2]
    assert await listed(cli, "--since", between) == [3]
    assert await listed(cli, "--until", between, "-n", 1) == [2]
    assert await listed(cli, "--until", "1h") == []
    assert "--before 2" in (await cli("events", "list", "-n", 2)).err
    assert await listed(cli, "--before", 2) == [1]
    assert "user/user.created" in (await cli("events", "list", "user.created")).err
    await cli("events", "list", "--key", "", code=2)


async def test_one_event_and_where_it_went(cli, api, receiver):
    crm = await api.system(receiver.url)
    await api.system(receiver.url, name="billing", start=False)
    await api.post("/api/events", data=b'{"stream":"s","type":"t","id":"a/7?","data":[1.10,  2]}')
    await crm.caught_up()
    assert '"data":[1.10,  2]' in (await cli("events", "get", "a/7?", "--json")).out
    states = (await cli("events", "deliveries", "a/7?", "--json")).json
    assert {each["systemName"]: each["state"] for each in states} == {
        "crm": "delivered",
        "billing": "pending",
    }
    shown = (await cli("events", "get", "--position", 1)).out
    assert "a/7?" in shown and "1.10" in shown and "delivered" in shown and "pending" in shown
    assert "--position 1" in (await cli("events", "get", "1", code=3)).err
    await cli("events", "get", "--position", 2, code=3)


async def test_erasing(cli, api, receiver, monkeypatch):
    await api.system(receiver.url, start=False)
    first, _ = await api.publish(count=2, key="ada", data="personal")
    assert "--yes" in (await cli("events", "erase", "--key", "ada", code=2)).err
    key = (await cli("keys", "create", "privacy", "--scope", "erase")).out.split()[-1]
    with monkeypatch.context() as patch:
        patch.setenv("INORDER_API_KEY", key)
        refused = (await cli("events", "erase", "--key", "ada", "-y", code=6)).err
        assert "crm" in refused and "--force" in refused
        erased = await cli("events", "erase", "--key", "ada", "-y", "--force")
    assert erased.out == "Erased 2 events.\n"
    assert "(by key)" in (await cli("events", "erasures")).out
    for words in (["events", "list"], ["events", "get", first["id"]], ["tail", "--no-follow"]):
        out = (await cli(*words)).out
        assert "erased" in out.lower() and "personal" not in out


async def test_an_attempt_shows_where_it_went_and_can_be_repeated(cli, api, receiver):
    receiver.respond = lambda _: web.Response(status=503, text="Down", headers={"X-Why": "test"})
    system = await api.system(receiver.url + "/down", webhook={"headers": {"X-Token": "hunter2"}})
    awkward = "it's $(echo no) `echo no` \\ é\u202e"
    await api.publish("user/user.created", key="ada", data=awkward)
    await system.halted()
    await cli("webhooks", "update", "crm", "--url", receiver.url + "/ok")

    rows = " ".join((await cli("systems", "attempts", "crm")).out.split())
    assert "user.created ada" in rows and "/down (the URL has changed since)" in rows
    history = " ".join((await cli("systems", "history", "crm", "-n", 1)).out.split())
    assert f'url: "{receiver.url}/down" -> "{receiver.url}/ok"' in history

    [attempt] = (await cli("systems", "attempts", "crm", "--json")).json
    shown = (await cli("systems", "attempt", "crm", attempt["id"])).out
    assert "x-why: test" in shown.lower() and "Down" in shown and "hunter2" not in shown
    curl = (await cli("systems", "attempt", "crm", "--curl")).out
    done = await commands.run("bash", "-c", f"export no_proxy='*'\n{curl}")
    original, repeated = receiver.at("/down")
    assert repeated.body == original.body and json.loads(repeated.body)["data"] == awkward, done

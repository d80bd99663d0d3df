"""`systems`, `webhooks`, `keys` and `tenants`."""

import base64

from standardwebhooks import Webhook

from tests.inorder.cli.commands import Terminal
from tests.support.waiting import until


async def test_from_creation_through_a_halt_to_catching_up(cli, api, receiver):
    await cli("systems", "create", "crm", "--owner-email", "ops@example.com", "--retry", "none")
    added = await cli("webhooks", "create", "crm", receiver.url, "--topic", "user")
    ids = [receipt["id"] for receipt in await api.publish(count=3)]
    receiver.respond = lambda delivery: 503 if delivery.position == 2 else 200

    assert "has halted: HTTP 503" in (await cli("systems", "start", "crm", "--wait", code=1)).err
    secret = added.out.partition("only now: ")[2].split()[0]
    Webhook(secret).verify(receiver.requests[0].body, receiver.requests[0].headers)
    status = (await cli("systems", "status", "crm")).out
    assert "halted" in status and ids[1] in status and "inorder systems skip" in status
    assert "crm" in (await cli("systems", "list", "--state", "halted")).out
    assert (await cli("systems", "list", "--state", "running", "--json")).json == []
    failed = (await cli("systems", "attempts", "crm", "--outcome", "failed")).out
    assert ids[1] in failed and ids[0] not in failed

    await cli("systems", "skip", "crm", ids[2], code=6)
    await cli("systems", "skip", "crm")
    assert ids[1] in (await cli("systems", "parked", "crm")).out
    assert (await cli("systems", "start", "crm", "--wait", "--json")).json["cursor"] == 3
    receiver.respond = 200
    await cli("systems", "replay", "crm", "--parked")
    await cli("systems", "replay", "crm", ids[0])
    await until(lambda: receiver.accepted() == [1, 3, 2, 1])

    await cli("systems", "seek", "crm", "beginning", code=6)
    await cli("systems", "stop", "crm")
    assert "--timezone" in (await cli("systems", "seek", "crm", "2020-01-01 10:00", code=2)).err
    moved = await cli("systems", "seek", "crm", "2020-01-01 10:00", "--timezone", "UTC")
    assert "was 3 and is 0" in moved.out
    assert "moved by a seek" in (await cli("systems", "history", "crm", "-n", 1)).out

    assert "--yes" in (await cli("systems", "delete", "crm", code=2)).err
    await cli("systems", "delete", "crm", "--yes")
    assert await api.listed("/api/systems") == []


async def test_waiting_shows_a_bar_and_can_time_out(cli, api, receiver, spawn, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    await api.system(receiver.url, start=False, name="[/b]", timeoutSeconds=300)
    await api.publish(count=4)
    gate = receiver.hold()
    assert "lag 4" in (await cli("systems", "start", "[/b]", "--timeout", 0, code=1)).err
    with Terminal() as terminal:
        command = spawn("systems", "start", "[/b]", "--wait", stderr=terminal.slave)
        await until(lambda: "[/b]" in terminal.text and "lag 4" in terminal.text)
        gate.set()
        await until(lambda: terminal.text and command.popen.poll() is not None)
    assert (command.popen.returncode, command.out) == (0, "[/b] has caught up, to position 4.\n")


async def test_names_and_ids(cli, api):
    first, second = await api.system(), await api.system()
    odd = await api.system(name="sys_a/../b?c")
    error = (await cli("systems", "stop", "crm", code=2)).err
    assert first.id in error and second.id in error
    await cli("systems", "stop", second.id)
    assert [(await each.status())["state"] for each in (first, second)] == ["running", "stopped"]
    assert (await cli("systems", "status", "sys_a/../b?c", "--json")).json["id"] == odd.id
    assert "Did you mean 'crm'" in (await cli("systems", "status", "crn", code=3)).err
    await cli("systems", "delete", "", "--yes", code=2)


async def test_policy_flags(cli, api):
    system = await api.system(batch={"maxEvents": 5, "maxWaitMs": 70})
    flags = "--retry 0.5,2 --retry-on any --batch 9 --halt-after none --max-rate 2.5 --name erp"
    await cli("systems", "update", "crm", *flags.split())
    status = await system.status()
    assert status["retry"] == {"schedule": [0.5, 2], "on": "any"}
    assert (status["batch"]["maxEvents"], status["batch"]["maxWaitMs"]) == (9, 70)
    assert [status[f] for f in ("name", "haltAfter", "maxRequestsPerSecond")] == ["erp", None, 2.5]
    assert "--retry" in (await cli("systems", "update", "erp", "--retry", "1x", code=2)).err


async def test_the_servers_refusal_names_the_flag(cli, api, receiver):
    await api.system(receiver.url)
    for words, flag, value, cause in (
        ("systems update crm", "--timeout", 0, "must be more than 0."),
        ("systems update crm", "--batch", 5000, "must be at most 1000."),
        ("systems update crm", "--halt-after", 1.5, "must be a whole number."),
        ("systems update crm", "--retry", f"1,{10**12}", "must be at most 2592000."),
        ("systems update crm", "--max-rate", 0, "must be"),
        ("systems update crm", "--auto-restart", 0, "must be"),
        ("systems update crm", "--owner-email", "nobody", "'nobody' is not one plain address"),
        ("webhooks update crm", "--profile", "svix", "must be one of"),
        ("webhooks rotate-secret crm", "--overlap", -1, "must be at least 0."),
        ("tenants create acme", "--retention-days", 0, "must be"),
    ):
        assert f"inorder: {flag} {cause}" in (await cli(*words.split(), flag, value, code=2)).err


async def test_restart_halted(cli, api, receiver):
    receiver.respond = 500
    system = await api.system(receiver.url)
    await api.publish()
    await system.halted()
    receiver.respond = 200
    assert system.id in (await cli("systems", "restart-halted", "--since", "2020-01-01T00:00Z")).out
    await system.caught_up()


async def test_webhooks(cli, api, receiver, monkeypatch):
    system = await api.system()
    for name, value in {"SECRET": "any text", "TOKEN": "t0ken", "PASSWORD": "pa€ss"}.items():
        monkeypatch.setenv(name, value)
    flags = "--profile cerberus --secret-env SECRET --header-env X-Token=TOKEN --match a=1 --match"
    flags += " a=2 --username ada --password-env PASSWORD"
    assert (
        "any text" not in (await cli("webhooks", "create", "crm", receiver.url, *flags.split())).out
    )
    await cli("webhooks", "test", "crm")
    headers = receiver.requests[0].headers
    assert headers["x-token"] == "t0ken" and "x-webhook-signature" in headers
    assert base64.b64decode(headers["authorization"].split()[1]).decode() == "ada:pa€ss"

    second = (await cli("webhooks", "create", "crm", receiver.url + "/2", "--json")).json
    assert second["id"] in (await cli("webhooks", "test", "crm", code=2)).err
    await cli("webhooks", "update", "crm", receiver.url, "--topic", "user", "--clear", "headers")
    first, _ = (await cli("webhooks", "list", "crm", "--json")).json
    assert (first["topic"], first["headerNames"], first["match"]) == ("user", [], {"a": ["1", "2"]})

    rotated = await cli("webhooks", "rotate-secret", "crm", second["id"], "--json")
    receiver.respond = 500
    await cli("webhooks", "test", "crm", second["id"], code=1)
    Webhook(rotated.json["secret"]).verify(receiver.requests[1].body, receiver.requests[1].headers)
    mistake = await cli("webhooks", "create", "crm", "x", "--secret-env", "whsec_oops", code=2)
    assert "whsec_oops" not in mistake.err
    twice = ["--header-env", "X-Token=TOKEN", "--header-env", "X-Token=SECRET"]
    assert "two values" in (await cli("webhooks", "update", "crm", first["id"], *twice, code=2)).err
    await cli("webhooks", "delete", "crm", first["id"], "-y")
    assert [each["id"] for each in await system.listed("webhooks")] == [second["id"]]


async def test_tenants_and_keys(cli, api, monkeypatch):
    await cli("tenants", "create", "acme", "--retention-days", 30)
    assert "30 days" in (await cli("tenants", "list")).out
    await cli("tenants", "update", "acme", "--retention-days", "none")
    assert (await api.get("/api/tenants/acme"))["retentionDays"] is None

    key = (
        await cli("--tenant", "acme", "keys", "create", "app", "--scope", "publish")
    ).out.split()[-1]
    assert (await cli("keys", "list", "--json")).json == []
    monkeypatch.setenv("INORDER_TENANT", "acme")
    assert "app" in (await cli("keys", "list")).out
    with monkeypatch.context() as patch:
        patch.setenv("INORDER_API_KEY", key)
        await cli("publish", "s", "t", "1")
        await cli("systems", "list", code=4)
    assert (await api.get("/api/tenants/acme"))["head"] == 1
    await cli("keys", "revoke", "app", "--yes")
    await api.using(key).refused(401, "GET", "/api/events")

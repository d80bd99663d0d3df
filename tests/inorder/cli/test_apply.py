import base64

import pytest
from standardwebhooks import Webhook

from tests.support.client import System

SECRET, OTHER = ("whsec_" + base64.b64encode(each * 32).decode() for each in (b"a", b"b"))
TOML = """
[[systems]]
name = "crm é"
ownerEmail = "ops@bücher.example"
start = true
haltAfter = "never"
retry = { schedule = [], on = "any" }

[[systems.webhooks]]
url = "${RECEIVER}/one"
topic = "user"
secret = "${SECRET}"
basicAuth = { username = "ada", password = "${PASSWORD}" }
headers = { X-Token = "Bearer ${TOKEN}" }

[[systems.webhooks]]
url = "${RECEIVER}/two"
events = ["paid"]
match = { plan = ["007"] }
"""
YAML = """
systems:
  - name: crm é
    ownerEmail: ops@bücher.example
    start: yes
    haltAfter: null
    timeoutSeconds: 10
    retry: {schedule: [], on: any}
    webhooks:
      - url: ${RECEIVER}/one
        topic: user
        secret: ${SECRET}
        basicAuth: {username: ada, password: "${PASSWORD}"}
        headers:
          X-Token: Bearer ${TOKEN}
      - url: ${RECEIVER}/two
        events: [paid]
        match: {plan: [007]}
"""
VARIABLES = {"SECRET": SECRET, "PASSWORD": "hunter2", "TOKEN": "t0ken"}


@pytest.fixture
def apply(cli, home, receiver, monkeypatch):
    for name, value in (VARIABLES | {"RECEIVER": receiver.url}).items():
        monkeypatch.setenv(name, value)

    async def apply(text, *flags, name="systems.toml", code=0):
        (home / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        result = await cli("apply", name, *flags, code=code)
        for secret in (OTHER, *VARIABLES.values()):
            assert secret not in result.out + result.err
        return result

    return apply


async def crm(api):
    [status] = await api.listed("/api/systems?search=crm")
    return System(api, status["id"], status["webhooks"])


async def test_it_creates_once_and_then_changes_nothing(apply, api, receiver):
    assert "Would make 3 changes" in (await apply(TOML, "--dry-run")).out
    assert await api.listed("/api/systems") == []
    assert "whsec_" not in (await apply(TOML)).out
    system = await crm(api)
    await api.publish()
    [delivery] = await receiver.wait_for(1, "/one")
    Webhook(SECRET).verify(delivery.body, delivery.headers)
    assert delivery.headers["x-token"] == "Bearer t0ken"

    await system.stop()
    history = await system.listed("history")
    for name, text in {
        "same.toml": TOML,
        "mark.toml": "\ufeff" + TOML.replace("\n", "\r\n").rstrip(),
        "powershell.toml": TOML.replace("\n", "\r\n").encode("utf-16"),
        "pasted.toml": TOML.replace("crm é", "crm\u00a0e\u0301 "),
        "same.yaml": YAML,
        "powershell.YML": YAML.replace("\n", "\r\n").encode("utf-16"),
        "toml.txt": TOML,
        "yaml.txt": YAML,
    }.items():
        assert (await apply(text, "--prune", name=name)).out == "Nothing to change.\n", name
    assert "--encoding" in (await apply(TOML.encode("cp1252"), code=2)).err
    assert (await apply(TOML.encode("cp1252"), "--encoding", "cp1252", "--json")).json[
        "changes"
    ] == 0
    assert await system.listed("history") == history


async def test_changed_secrets_are_shown_as_changed_and_applied(apply, api, receiver, monkeypatch):
    await apply(TOML)
    monkeypatch.setenv("SECRET", OTHER)
    monkeypatch.setenv("TOKEN", "new")
    [step] = (await apply(TOML, "--dry-run", "--json")).json["steps"]
    assert set(step["changes"]) == {"secret", "headers"}
    assert "secret: changed" in (await apply(TOML)).out
    await api.publish()
    [delivery] = await receiver.wait_for(1)
    Webhook(OTHER).verify(delivery.body, delivery.headers)
    assert delivery.headers["x-token"] == "Bearer new"


async def test_edits_keep_the_webhook_and_its_backlog(apply, api, receiver):
    await apply(TOML)
    system = await crm(api)
    await system.stop()
    await api.publish(count=2)
    edited = TOML.replace("/one", "/moved").replace('["paid"]', '["paid", "sent"]\nstartFrom = 0')
    edited = edited.replace("headers =", "# ").replace('haltAfter = "never"', "")
    result = await apply(edited, "--prune")
    assert "haltAfter: null -> 10" in result.out and '"*/paid" -> "*/paid, */sent"' in result.out
    status = await system.status()
    assert [each["id"] for each in status["webhooks"]] == [each["id"] for each in system.webhooks]
    assert (status["state"], status["cursor"]) == ("stopped", 0)
    await system.start()
    await system.caught_up()
    assert receiver.accepted("/moved") == [1, 2]
    assert "x-token" not in receiver.requests[0].headers


async def test_it_deletes_only_with_prune(apply, api):
    await apply(TOML)
    await api.system(name="other")
    shorter = TOML[: TOML.rindex("[[systems.webhooks]]")]
    assert (await apply(shorter)).out.count("--prune would delete it") == 2
    await apply(shorter, "--prune", "--dry-run")
    assert [len(each["webhooks"]) for each in await api.listed("/api/systems")] == [2, 0]
    await apply(shorter, "--prune")
    assert [len(each["webhooks"]) for each in await api.listed("/api/systems")] == [1]


async def test_what_is_ambiguous_is_not_guessed(apply, api, receiver):
    system = await api.system(receiver.url + "/a", "user", name="crm é")
    await system.add_webhook(receiver.url + "/b", "user")
    assert "not clear which" in (await apply(TOML, code=2)).err
    twin = await api.system(name="crm é")
    assert twin.id in (await apply(TOML, code=2)).err


async def test_batching_and_profiles_change_in_an_order_that_works(apply, api):
    text = 'systems = [{name = "crm", ownerEmail = "a@b.c", %s webhooks = [{%s %s}]}]'
    hook = 'url = "${RECEIVER}", topic = "*"'
    for batch, profile in (("", "cerberus"), ("batch = {},", "standard"), ("", "authway")):
        await apply(text % (batch, hook, f', profile = "{profile}"'))
        status = await (await crm(api)).status()
        assert (bool(status["batch"]), status["webhooks"][0]["profile"]) == (bool(batch), profile)


@pytest.mark.parametrize("name", ["out.toml", "out.yaml", "out.json"])
async def test_export_has_no_secret_and_applies_as_it_is(apply, cli, api, home, name):
    await apply(TOML.replace("/two", "/$${two}"))
    await api.system(name="null", batch={"maxEvents": 7}, haltAfter=3, start=False)
    await cli("export", name)
    text = (home / name).read_text()
    assert not any(secret in text for secret in VARIABLES.values())
    assert (await cli("apply", name, "--prune")).out == "Nothing to change.\n"
    await api.post("/api/tenants", {"id": "copy"})
    assert "Set the variables" in (await cli("apply", name, "--tenant", "copy", code=2)).err


async def test_a_bad_file_changes_nothing(apply, api, receiver):
    with_password = receiver.url.replace("//", "//a:hunter2@")
    good = '[[systems]]\nname = "first"\nownerEmail = "a@example.com"\n'
    bomb = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
    for name, text, cause in (
        ("a.toml", good + TOML.replace("${SECRET}", SECRET), "must name a variable"),
        ("a.toml", good + TOML.replace("TOKEN", "UNSET"), "variable UNSET"),
        ("a.toml", good + TOML.replace("${RECEIVER}", with_password), "basicAuth"),
        ("a.toml", good + TOML.replace("ownerEmail", "owner_email"), "Did you mean `ownerEmail`"),
        ("a.toml", good + TOML.replace('"user"', '"user,"'), "webhook 1: `topic`"),
        ("a.toml", good + TOML + "startFrom = 2026-01-02T03:04:05", "--timezone"),
        ("a.toml", good + TOML + 'startFrom = "today"', "webhook 2: `startFrom` must be"),
        ("a.toml", good + TOML.replace("${RECEIVER}", "${UNSET?}"), "`url` has a variable"),
        ("a.json", '{"systems": [{}], "systems": []}', "'systems' is given twice"),
        ("a.yaml", "systems: [!!bool x, !!timestamp x, !!float '']", "`systems[0]`"),
        ("a.yaml", "systems: []\n---\nsystems: []", "expected a single document"),
        ("a.toml", good + good, "2 systems are named 'first'"),
        ("a.toml", good + "start = “true”", "line 4"),
        ("a.toml", "", "`systems` is required"),
        ("a.yaml", "", "list named `systems`"),
        ("a.yaml", YAML + "    name: twice", "given twice (at line 19"),
        ("a.yaml", YAML.replace("topic: user", "topic: *"), 'in quotes, as "*"'),
        ("a.yaml", "systems: [hunter2: {", "not valid YAML"),
        ("a.yaml", "systems: !!python/name:os.getcwd", "not valid YAML"),
        ("a.yaml", "systems: &a [*a]", "too deep"),
        ("a.yaml", bomb, "values"),
    ):
        assert cause in (await apply(text, "--prune", name=name, code=2)).err
    assert await api.listed("/api/systems") == []


async def test_a_system_that_the_server_refuses_in_part_is_not_left_half_made(apply, api):
    result = await apply(TOML + "startFrom = 99", code=2)
    assert "/two of system 'crm é'" in result.err and "Stopped after 0 changes" in result.out
    assert await api.listed("/api/systems") == []

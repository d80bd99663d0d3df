"""TLS, OAuth, Ed25519, rotation and samples, by flags and by `apply`."""

import base64

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from tests.support.tls import Authority

FILE = """
[[systems]]
name = "crm"
ownerEmail = "ops@example.com"
lanes = 4
laneBy = "stream"
alertEmails = ["a@bücher.example", "a@bücher.example"]
warnAfterSeconds = "15m"
timeoutSeconds = "30s"
autoRestartSeconds = "never"
retry = { schedule = ["1s", "1m", 5] }
batch = { maxWaitMs = "0.5s" }
scope = { topic = "user", match = { org = ["a"] } }

[[systems.webhooks]]
url = "URL"
topic = "user.created"
signing = "ed25519"
oauth = { tokenUrl = "URL/token", clientId = "inorder", clientSecret = "${OAUTH_SECRET}" }

[systems.webhooks.tls]
caCertificate = "${file:certificate.pem}"
clientCertificate = "${file:certificate.pem}"
clientKey = "${file:key.pem}"
"""


def write_certificate(folder):
    for name, text in zip(("certificate.pem", "key.pem"), Authority().issue(), strict=True):
        (folder / name).write_text(text)


@pytest.fixture
def pem(home, monkeypatch):
    """A folder, other than the working one, with `certificate.pem` and `key.pem`."""
    folder = home / "config"
    folder.mkdir()
    write_certificate(folder)
    monkeypatch.setenv("OAUTH_SECRET", "hunter2")
    return folder


def assert_no_secret(text):
    assert "hunter2" not in text and "PRIVATE KEY" not in text and "whsec_" not in text


async def differs(api, **secrets):
    [system] = await api.listed("/api/systems")
    path = f"/api/systems/{system['id']}/webhooks/{system['webhooks'][0]['id']}/compare"
    return (await api.post(path, secrets))["differs"]


async def test_tls_and_oauth_flags_change_only_what_they_name(cli, api, receiver, pem):
    await api.system()
    certificate, key = pem / "certificate.pem", pem / "key.pem"
    key_text = key.read_text().strip()
    key.write_bytes(key_text.replace("\n", "\r\n").encode("utf-16"))
    flags = ["--client-certificate", certificate, "--client-key", key]
    flags += ["--oauth-token-url", f"{receiver.url}/token", "--oauth-client-id", "inorder"]
    await cli(
        "webhooks", "create", "crm", receiver.url, *flags, "--oauth-secret-env", "OAUTH_SECRET"
    )
    await cli(
        "webhooks", "update", "crm", "--ca-certificate", certificate, "--oauth-scope", "hooks"
    )
    webhook = (await cli("webhooks", "get", "crm", "--json")).json
    assert set(webhook["tls"].values()) == {certificate.read_text().strip()}
    assert (webhook["oauth"]["clientId"], webhook["oauth"]["scope"]) == ("inorder", "hooks")
    tls, oauth = (
        webhook["tls"] | {"clientKey": key_text},
        webhook["oauth"] | {"clientSecret": "hunter2"},
    )
    assert await differs(api, tls=tls, oauth=oauth) == []

    (pem / "der").write_bytes(b"\x30\x82\x01\xf4\xff")
    for flag, value, cause in (
        ("--ca-certificate", key, "--ca-certificate holds a private key"),
        ("--ca-certificate", pem / "der", "convert it to PEM"),
        ("--client-key", certificate, "--client-key"),
        ("--client-key", key_text, "not its contents"),
    ):
        error = (await cli("webhooks", "update", "crm", f"{flag}={value}", code=2)).err
        assert cause in error and key_text.splitlines()[1] not in error
    cleared = (await cli("webhooks", "update", "crm", "--clear", "tls,oauth", "--json")).json
    assert (cleared["tls"], cleared["oauth"]) == (None, None)


async def test_the_public_key_verifies_a_catalogue_example(cli, api, receiver):
    await api.system()
    await api.call("PUT", "/api/event-types/user/user.created", {"example": {"name": "Ada"}})
    flags = ("--signing", "ed25519", "--topic", "user.created")
    added = await cli("webhooks", "create", "crm", receiver.url, *flags)
    assert "user/user.created" in added.err and "whsec_" not in added.out
    key = added.out.partition("whpk_")[2].split()[0]
    assert key in (await cli("webhooks", "get", "crm")).out

    await cli("webhooks", "test", "crm", "--example", "user/user.created")
    [request] = receiver.requests
    assert request.json["data"] == {"name": "Ada"}
    signed = "{webhook-id}.{webhook-timestamp}.".format_map(request.headers).encode() + request.body
    signature = base64.b64decode(request.headers["webhook-signature"].removeprefix("v1a,"))
    Ed25519PublicKey.from_public_bytes(base64.b64decode(key)).verify(signature, signed)
    rotated = (await cli("webhooks", "rotate-secret", "crm")).out
    assert "whpk_" in rotated and key not in rotated and "whsec_" not in rotated


async def test_rotation_says_when_the_new_secret_signs(cli, api, receiver):
    await api.system(receiver.url)
    assert "from now on. The old one also" in (await cli("webhooks", "rotate-secret", "crm")).out
    await cli("webhooks", "update", "crm", "--profile", "authway-v2")
    assert "It starts to sign at" in (await cli("webhooks", "rotate-secret", "crm")).out
    at_once = await cli("webhooks", "rotate-secret", "crm", "--overlap", 0)
    assert "from now on. The old one is no longer" in at_once.out


async def test_apply_and_export_cover_every_field(cli, api, receiver, pem, monkeypatch):
    await api.publish("user/user.created", attributes={"org": "a"})
    file, text = pem / "systems.toml", FILE.replace("URL", receiver.url)
    file.write_text(text)
    assert "would discard events" in (await cli("apply", file, "--dry-run")).err
    created = await cli("apply", file, "--show-secrets")
    assert "public key: whpk_" in created.out and "user/user.created" in created.err
    assert_no_secret(created.out + created.err)
    [system] = await api.listed("/api/systems")
    assert (system["lanes"], system["laneBy"], system["retry"]["schedule"]) == (
        4,
        "stream",
        [1, 60, 5],
    )
    assert (system["warnAfterSeconds"], system["timeoutSeconds"]) == (900, 30)
    assert (system["batch"]["maxWaitMs"], system["scope"]["match"]) == (500, {"org": ["a"]})
    again = await cli("apply", file)
    assert (again.out, again.err) == ("Nothing to change.\n", "")

    for name in ("out.toml", "out.yaml", "out.json"):
        await cli("export", pem / name)
        assert_no_secret((pem / name).read_text())
        assert (await cli("apply", pem / name, "--prune")).out == "Nothing to change.\n"
    await api.post("/api/tenants", {"id": "copy"})
    copied = await cli("apply", pem / "out.toml", "--tenant", "copy", code=2)
    assert "no stored secret for this `tls`" in copied.err

    monkeypatch.setenv("OAUTH_SECRET", "hunter2 again")
    write_certificate(pem)
    changed = await cli("apply", file, "--json")
    assert set(changed.json["steps"][0]["changes"]) == {"tls", "oauth"}
    assert_no_secret(changed.out)
    assert (await cli("apply", file)).out == "Nothing to change.\n"

    plain = text.partition("signing =")[0]
    file.write_text(plain)
    await cli("apply", file)
    [webhook] = (await cli("webhooks", "list", "crm", "--json")).json
    assert (webhook["tls"], webhook["oauth"], webhook["publicKey"]) == (None, None, None)


async def test_a_bad_setting_in_a_file_changes_nothing(cli, api, receiver, pem):
    file = pem / "systems.toml"
    for old, new, cause in (
        ('"15m"', '"15 moons"', "`systems[0].warnAfterSeconds` takes a duration"),
        ("${OAUTH_SECRET}", "hunter2", "`oauth.clientSecret` must name a variable"),
        ("file:key.pem", "file:lost.pem", "`tls.clientKey`: Cannot read"),
        ("file:key.pem", "file:certificate.pem", "`tls.clientKey`"),
        ('clientKey = "${file:key.pem}"', "", "`tls.clientKey` is required"),
        ('topic = "user",', 'topic = "a b",', "`scope.topic`"),
    ):
        file.write_text(FILE.replace("URL", receiver.url).replace(old, new))
        error = (await cli("apply", file, code=2)).err
        assert cause in error
        assert_no_secret(error)
    assert await api.listed("/api/systems") == []

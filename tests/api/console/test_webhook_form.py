"""A webhook's TLS, OAuth and signing settings, and the warnings about its topic."""

import re
from datetime import UTC, datetime, timedelta

from tests.support.tls import Authority


async def test_tls_oauth_and_a_key_pair_are_saved_kept_and_removed(api, operator, receiver):
    system, authority = await api.system(start=False), Authority()
    certificate, key = authority.issue()
    shown = {
        "url": receiver.url,
        "topic": "*",
        "signing": "ed25519",
        "tls.caCertificate": authority.pem.strip(),
        "tls.clientCertificate": certificate.strip(),
        "oauth.tokenUrl": f"{receiver.url}/token",
        "oauth.clientId": "inorder",
    }
    secrets = {"tls.clientKey": key, "oauth.clientSecret": "s3cret"}
    new = f"/systems/{system.id}/new-webhook"
    for name in secrets:
        assert name in (await operator.fill(new, shown | secrets | {name: ""}, 422)).faults
    created = await operator.fill(new, shown | secrets)
    [webhook] = await system.listed("webhooks")
    assert webhook["publicKey"] in created.text and "whsec_" not in created.html

    path = f"/systems/{system.id}/webhooks/{webhook['id']}"
    await operator.fill(path, {"oauth.scope": "events", "tls.caCertificate": ""})
    stored = {
        "tls": {"clientCertificate": shown["tls.clientCertificate"], "clientKey": key.strip()},
        "oauth": webhook["oauth"] | {"scope": "events", "clientSecret": "s3cret"},
    }
    assert await api.post(f"/api{path}/compare", stored) == {"differs": []}
    for page in (await operator.crawl()).values():
        assert "s3cret" not in page.html and key.split("\n")[1] not in page.html
    await operator.fill(path, {"removeOauth": "on", "tls.clientCertificate": ""})
    [webhook] = await system.listed("webhooks")
    assert (webhook["tls"], webhook["oauth"]) == (None, None)


async def test_a_rotation_says_when_the_new_secret_signs(api, operator, receiver):
    system = await api.system(receiver.url, webhook={"profile": "authway"})
    path = system.webhook_path().removeprefix("/api")
    assert (await operator.open(path)).fields["profile"] == "authway"
    offered = (await operator.open(f"/systems/{system.id}/new-webhook")).html
    assert 'value="authway-v2"' in offered and 'value="authway"' not in offered
    page = await operator.fill(f"{path}/rotate-secret", {"overlapSeconds": "7200"})
    [starts] = re.findall(r'starts to sign <b><time datetime="(.*?)"', page.html)
    assert datetime.fromisoformat(starts) > datetime.now(UTC) + timedelta(hours=1)


async def test_a_topic_that_matches_nothing_gets_a_warning(api, operator, receiver):
    await api.publish("user/user.created")
    system, hint = await api.system(), "Did you mean user/user.created?"
    home, typed = f"/systems/{system.id}", {"url": receiver.url, "topic": "user.created"}
    assert hint in (await operator.fill(f"{home}/new-webhook", typed)).text
    assert hint in (await operator.open(home)).text
    path = f"{home}/webhooks/{(await system.listed('webhooks'))[0]['id']}"
    assert hint in (await operator.fill(path, {"topic": "user/user.craeted"})).text
    assert "Did you mean" not in (await operator.fill(path, {"topic": "user"})).text

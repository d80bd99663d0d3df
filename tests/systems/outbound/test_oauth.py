"""The client credentials grant, against a token endpoint on loopback."""

import asyncio
import base64
import time
from types import SimpleNamespace
from urllib.parse import parse_qsl, unquote_plus

import pytest
from aiohttp import web

from systems.outbound import oauth
from tests.support.receiver import Receiver

SECRET = "s3cret +/:€"


@pytest.fixture
async def issuer():
    """It issues `token-1`, `token-2` and so on. `in_form` is where it looks for credentials."""

    def respond(request):
        form = dict(parse_qsl(request.body.decode()))
        login = [form.get("client_id"), form.get("client_secret")]
        if not issuer.in_form:
            basic = base64.b64decode(request.headers.get("authorization", "")[6:]).decode()
            login = [unquote_plus(part) for part in basic.split(":")]
        if login != ["crm", SECRET] or form["grant_type"] != "client_credentials":
            return web.json_response({"error": "invalid_client", "got": login}, status=401)
        issuer.issued += 1
        assert form["scope"] == "events write"
        return web.json_response({"access_token": f"token-{issuer.issued}", "expires_in": "600"})

    async with Receiver() as issuer:
        issuer.respond, issuer.issued, issuer.in_form = respond, 0, False
        issuer.oauth = {
            "tokenUrl": issuer.url,
            "clientId": "crm",
            "clientSecret": SECRET,
            "scope": "events write",
        }
        yield issuer


def tokens(receiver):
    return [each.headers["authorization"].removeprefix("Bearer ") for each in receiver.requests]


@pytest.mark.parametrize("in_form", [False, True], ids=["basic", "form"])
async def test_a_token_is_cached_and_renewed_before_it_expires(
    api, receiver, issuer, in_form, monkeypatch
):
    issuer.in_form = in_form
    system = await api.system(receiver.url, webhook={"oauth": issuer.oauth})
    await api.publish(count=2)
    await system.caught_up()
    await api.patch(system.webhook_path(), {"description": "This reloads the system"})
    await api.publish()
    await system.caught_up()
    monkeypatch.setattr(oauth, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 590))
    await api.publish()
    await system.caught_up()
    assert tokens(receiver) == ["token-1"] * 3 + ["token-2"]
    assert len(issuer.requests) == 2 + in_form


async def test_a_401_gets_one_new_token_and_spends_no_retry(api, receiver, issuer):
    receiver.respond = lambda _: 401 if len(receiver.requests) == 1 else 200
    system = await api.system(receiver.url, webhook={"oauth": issuer.oauth, "profile": "signward"})
    await api.publish()
    await system.caught_up()
    assert tokens(receiver) == ["token-1", "token-2"]
    assert len({each.headers["signward-delivery-id"] for each in receiver.requests}) == 2

    receiver.respond = lambda d: web.Response(status=401, text=d.headers["authorization"])
    await api.publish()
    assert (await system.halted())["failure"]["status"] == 401
    assert tokens(receiver)[2:] == ["token-2", "token-3"]
    failed, accepted = await system.listed("attempts")
    assert (failed["response"], accepted["outcome"]) == ("Bearer [hidden]", "accepted")


async def test_requests_at_once_share_one_token_request(api, receiver, issuer):
    system = await api.system(receiver.url, start=False, webhook={"oauth": issuer.oauth})
    await asyncio.gather(*(api.post(f"{system.webhook_path()}/test") for _ in range(5)))
    assert tokens(receiver) == ["token-1"] * 5 and len(issuer.requests) == 1


async def test_a_token_endpoints_failure_is_retried_and_shows_no_secret(api, receiver, issuer, sql):
    wrong = {"oauth": issuer.oauth | {"clientSecret": "not the secret"}}
    system = await api.system(receiver.url, webhook=wrong, retry={"schedule": [0]})
    await api.publish()
    failure = (await system.halted())["failure"]
    assert failure["attempts"] == 2 and failure["error"] == (
        "The OAuth token endpoint gave no token: HTTP 401 Unauthorized (invalid_client)"
    )
    for table in ("webhooks", "attempts", "history"):
        assert "not the secret" not in str(await sql.fetch(f"SELECT * FROM inorder.{table}"))

    issuer.respond = lambda _: web.json_response({"access_token": "a\r\nInjected: yes"})
    assert "usable `access_token`" in (await api.post(f"{system.webhook_path()}/test"))["error"]
    assert receiver.requests == []


async def test_the_guard_covers_the_token_url(node, receiver, issuer):
    lenient, strict = await node(role="api"), await node(role="api", allow_networks="")
    system = await lenient.system(receiver.url, webhook={"oauth": issuer.oauth})
    problem = await strict.refused(422, "PATCH", system.webhook_path(), {"oauth": issuer.oauth})
    assert (problem["code"], problem["field"]) == ("destination_refused", "oauth.tokenUrl")
    assert "not a public address" in (await strict.post(f"{system.webhook_path()}/test"))["error"]
    assert issuer.requests == []

"""The bodies of `authway-v2` and `cloudevents`, and Ed25519 signatures."""

import base64
import json
import uuid
from datetime import UTC, datetime

import pytest
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Raw
from standardwebhooks import Webhook

from streams.events import Event
from systems.outbound.profiles import PROFILES, request_body
from systems.outbound.redaction import redact, spellings
from systems.outbound.sender import Response
from systems.outbound.target import shown_headers

ID = "0b6f1c1e-5d0a-4a53-9f0e-3d1c2b4a5e6f"
TIME = datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)
COMMON = ["EventId", "OwnerId", "AggregateId", "Occured"]


def event(data=b"{}", **fields):
    usual = {"id": "e1", "type": "t", "tenant": "acme", "stream": "s", "sequence": 1, "key": "k"}
    return Event(**usual | fields, timestamp=TIME, position=1, data=Raw(data))


def body(profile, *args, **fields):
    return request_body(profile, [event(*args, **fields)], batch=False)


@pytest.mark.parametrize(
    "data",
    [
        b"{}",
        b" { \n} ",
        b'{"b":1, "a":1.10,"n":90071992547409931,"z":1e999}',
        b'{"nested":{"EventId":1},"text":"\\"OwnerId\\":"}',
        b'{"\\ud800":"\\udc00"}',
        b'{"\\u0045ventId":null,"Occured":"then"}',
        b'{"EventId":1,"OwnerId":2,"AggregateId":3,"Occured":4}',
    ],
)
def test_authways_flat_body_keeps_the_data_and_adds_what_it_lacks(data):
    flat = body("authway-v2", data)
    assert flat.endswith(data.strip()[1:])
    names = [name for name, _ in json.loads(flat, object_pairs_hook=list)]
    assert sorted(names) == sorted({*COMMON, *json.loads(data)})


def test_authways_ids_are_uuids_that_never_change():
    assert json.loads(body("authway-v2", b"[1]", id=ID, key=None)) == {
        "EventId": ID,
        "OwnerId": "bc4737ec-9c5f-5179-8039-b69d79c57b30",
        "Occured": "2026-01-02T03:04:05Z",
        "Data": [1],
    }
    ours, theirs = (json.loads(body("authway-v2", tenant=name)) for name in ("acme", "other"))
    assert [ours["EventId"], ours["AggregateId"]] == [
        "6dd8e7c1-4b42-5317-bafd-8f9d43610ca8",
        "d46c815e-0f6b-587b-90c7-c6b8f07088e8",
    ]
    assert len({uuid.UUID(each[name]) for each in (ours, theirs) for name in COMMON[:3]}) == 6


def test_a_cloudevents_sequence_sorts_as_text_and_its_strings_hold_no_control_character():
    sequences = [json.loads(body("cloudevents", sequence=n))["sequence"] for n in (9, 10, 2**53)]
    assert sequences == sorted(sequences) and list(map(int, sequences)) == [9, 10, 2**53]
    odd = json.loads(body("cloudevents", key="é\n\x85\uffff", attributes={"a": "\n\x7f"}, lane=0))
    assert (odd["subject"], odd["lane"]) == ("é%0A%C2%85%EF%BF%BF", 0)
    assert odd["attributes"].isprintable() and json.loads(odd["attributes"]) == {"a": "\n\x7f"}


async def test_a_webhook_may_set_the_headers_that_its_profile_does_not(api, receiver):
    own = {"WebHook-Request-Origin": "example.com", "User-Agent": "mine", "X-IRM-Topic": "x"}
    system = await api.system(receiver.url, webhook={"profile": "cerberus", "headers": own})
    await api.post(f"{system.webhook_path()}/test")
    assert {n.lower(): v for n, v in own.items()}.items() <= receiver.requests[0].headers.items()
    await api.refused(422, "PATCH", system.webhook_path(), {"profile": "authway-v2"})


def verifies(public_key, delivery):
    key = Ed25519PublicKey.from_public_bytes(base64.b64decode(public_key.removeprefix("whpk_")))
    headers = delivery.headers
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + delivery.body
    for signature in headers["webhook-signature"].split():
        assert signature.startswith("v1a,")
        try:
            key.verify(base64.b64decode(signature[4:]), signed)
        except InvalidSignature:
            continue
        return True
    return False


async def test_ed25519_signs_rotates_and_never_shows_the_private_key(api, receiver):
    system = await api.system(receiver.url, webhook={"signing": "ed25519"})
    path, [created] = system.webhook_path(), system.webhooks

    async def delivery():
        await api.publish()
        await system.caught_up()
        return receiver.requests[-1]

    assert verifies(created["publicKey"], await delivery())
    rotated = await api.post(f"{path}/rotate-secret")
    assert (await api.get(path))["publicKey"] == rotated["publicKey"] != created["publicKey"]
    during = await delivery()
    assert verifies(created["publicKey"], during) and verifies(rotated["publicKey"], during)

    own = Ed25519PrivateKey.generate()
    public = own.public_key().public_bytes_raw()
    secret = "whsk_" + base64.b64encode(own.private_bytes_raw() + public).decode()
    changed = await api.patch(path, {"secret": secret})
    assert changed["publicKey"] == "whpk_" + base64.b64encode(public).decode()
    after = await delivery()
    assert verifies(changed["publicKey"], after) and not verifies(rotated["publicKey"], after)
    assert "whsk_" not in str([created, rotated, changed, await system.listed("history")])

    for changes in (
        {"profile": "cerberus"},
        {"secret": secret[:-6]},
        {"secret": created["secret"]},
    ):
        await api.refused(422, "PATCH", path, changes)
    assert (await api.patch(path, {"signing": "hmac"}))["publicKey"] is None
    last = await delivery()
    assert Webhook(rotated["secret"]).verify(last.body, last.headers)


@pytest.mark.parametrize("profile", PROFILES)
def test_the_headers_of_a_past_request_hide_its_signature(profile):
    known = {"batch": False, "at": TIME, "topic": "*"}
    shown = shown_headers(profile, [event()], header_names=["X-Key"], authorization=True, **known)
    hidden = {name.lower() for name, value in shown.items() if value == "[hidden]"}
    signature = next(name for name in PROFILES[profile].header_names if "signature" in name)
    assert hidden - {"signward-delivery-id"} == {"x-key", "authorization", signature}


def test_a_failures_headers_are_bounded_and_hold_no_secret():
    headers = {"set-cookie": "id=1", "x-echo": "Bearer private\0", "x-long": "y" * 510 + "private"}
    response = Response(500, "error", headers=headers | {f"x-{n}": "z" * 400 for n in range(99)})
    redact(response, spellings(["Bearer private"]))
    assert (response.headers["set-cookie"], response.headers["x-echo"]) == ("[hidden]", "[hidden] ")
    assert "pr" not in response.headers["x-long"] and len(str(response.headers)) < 5000

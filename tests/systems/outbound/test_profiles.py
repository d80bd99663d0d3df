"""Each profile, checked by a verifier that shares no code with the sender."""

import base64
import hashlib
import hmac
import uuid
from datetime import UTC, datetime
from typing import get_args

import pytest
from cloudevents.core.bindings.http import HTTPMessage, from_http_event
from standardwebhooks import Webhook, WebhookVerificationError

from systems.outbound.profiles import PROFILES, ProfileName
from tests.support.waiting import until

TIME = "2026-01-02T03:04:05Z"
DATA = {"name": "Zoë"}
EVENT = {"id": "e1", "stream": "user", "type": "user.created", "timestamp": TIME, "data": DATA}
ENVELOPE = EVENT | {"tenant": "default", "sequence": 1, "position": 1}


def mac(secret, delivery, time=None):
    prefix = b"" if time is None else f"{time}.".encode()
    return hmac.new(secret.encode(), prefix + delivery.body, hashlib.sha256)


def standard(secret, delivery):
    try:
        return bool(Webhook(secret).verify(delivery.body, delivery.headers))
    except WebhookVerificationError:
        return False


def authway(secret, delivery):
    return base64.b64decode(delivery.headers["x-irm-signature"]) == mac(secret, delivery).digest()


def timed(header):
    def verify(secret, delivery):
        fields = dict(part.split("=") for part in delivery.headers[header].split(","))
        assert list(fields) == ["t", "v1"] and len(fields["t"]) == 10
        return fields["v1"] == mac(secret, delivery, fields["t"]).hexdigest()

    return verify


def cerberus(secret, delivery):
    return delivery.headers["x-webhook-signature"] == mac(secret, delivery).hexdigest()


def aidenid(secret, delivery):
    expected = mac(secret, delivery, int(delivery.headers["x-timestamp"])).hexdigest()
    return delivery.headers["x-signature"] == expected


TYPE = EVENT["type"]
# The verifier, the other headers, and the body.
EXPECTED = {
    "standard": (standard, {"webhook-id": "e1"}, ENVELOPE),
    "authway": (
        authway,
        {"x-irm-eventid": "e1", "x-irm-eventtype": TYPE},
        ENVELOPE | {"EventId": "e1"},
    ),
    "authway-v2": (
        authway,
        {"x-irm-eventtype": "dXNlci5jcmVhdGVk", "x-irm-topic": "Kg==", "user-agent": "IRM-Webhook"},
        None,
    ),
    "identsphere": (
        timed("x-identsphere-signature"),
        {"x-identsphere-event": TYPE},
        {"event": TYPE, "data": DATA},
    ),
    "cerberus": (
        cerberus,
        {"x-webhook-event": TYPE, "user-agent": "Cerberus-IAM-Webhook/1.0"},
        {"event": TYPE, "timestamp": TIME, "organisationId": "default", "data": DATA},
    ),
    "aidenid": (aidenid, {}, {"id": "e1", "type": TYPE, "timestamp": TIME, "data": DATA}),
    "signward": (
        timed("signward-signature"),
        {"signward-event": TYPE, "user-agent": "Signward-Webhooks/1.0"},
        {"event": TYPE, "id": "e1", "occurredAt": TIME, "tenantId": "default", "data": DATA},
    ),
    "cloudevents": (standard, {"content-type": "application/cloudevents+json"}, None),
}
BOTH_SIGNATURES = ("standard", "cloudevents")


def test_every_profile_is_offered_and_has_a_verifier():
    assert set(PROFILES) == set(get_args(ProfileName)) == set(EXPECTED)


@pytest.mark.parametrize("profile", EXPECTED)
async def test_a_profile_signs_shapes_and_rotates(api, receiver, profile):
    verify, headers, body = EXPECTED[profile]
    system = await api.system(receiver.url, webhook={"profile": profile})
    old = system.webhooks[0]["secret"]
    await api.post("/api/events", EVENT)
    [first] = await receiver.wait_for(1)
    common = {"content-type": "application/json", "inorder-attempt": "1", "inorder-position": "1"}
    assert (common | headers).items() <= first.headers.items()
    assert body in (None, first.json)

    async def rotate(**fields):
        rotated = await api.post(f"{system.webhook_path()}/rotate-secret", fields)
        at_once = datetime.fromisoformat(rotated["signsFrom"]) <= datetime.now(UTC)
        assert at_once == (profile in BOTH_SIGNATURES or bool(fields))
        assert at_once or rotated["signsFrom"] == rotated["overlapEndsAt"]
        count = len(receiver.requests)
        await api.publish()
        return rotated["secret"], (await receiver.wait_for(count + 1))[-1]

    new, during = await rotate()
    assert (verify(old, first), verify(new, first)) == (True, False)
    assert (verify(old, during), verify(new, during)) == (True, profile in BOTH_SIGNATURES)
    newest, after = await rotate(overlapSeconds=0)
    assert [verify(secret, after) for secret in (old, new, newest)] == [False, False, True]


async def test_an_overlap_ends_by_itself(api, receiver):
    system = await api.system(receiver.url, webhook={"profile": "cerberus", "secret": "old €"})
    await api.post(
        f"{system.webhook_path()}/rotate-secret", {"overlapSeconds": 0.3, "secret": "new"}
    )

    async def signed_with_the_new_one():
        await api.publish()
        await system.caught_up()
        return cerberus("new", receiver.requests[-1])

    await until(signed_with_the_new_one)
    assert all(cerberus("old €", delivery) for delivery in receiver.requests[:-1])


async def test_cloudevents_are_read_by_the_cloudevents_package(api, receiver):
    await api.system(receiver.url, webhook={"profile": "cloudevents"})
    await api.post("/api/events", EVENT | {"key": "ada", "attributes": {"clientId": "web"}})
    [delivery] = await receiver.wait_for(1)
    event = from_http_event(HTTPMessage(delivery.headers, delivery.body))
    assert (event.get_id(), event.get_type(), event.get_subject()) == ("e1", TYPE, "ada")
    assert (event.get_source(), event.get_specversion()) == ("/default/user", "1.0")
    assert event.get_time() == datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)
    assert (event.get_data(), event.get_extension("position")) == (DATA, "1")


async def test_signward_gives_each_attempt_a_new_delivery_id(api, receiver):
    receiver.respond = 503
    await api.system(receiver.url, webhook={"profile": "signward"}, retry={"schedule": [0]})
    await api.publish()
    assert (
        len({uuid.UUID(d.headers["signward-delivery-id"]) for d in await receiver.wait_for(2)}) == 2
    )


async def test_a_secret_must_suit_its_profile(api, receiver):
    own = "whsec_" + base64.b64encode(b"k" * 25).decode().rstrip("=")
    system = await api.system(receiver.url, webhook={"secret": own})
    await system.add_webhook(receiver.url, "other", profile="aidenid", secret="plain text")
    new = {"url": receiver.url, "topic": "*"}
    for method, path, body, cause in (
        ("POST", f"{system.path}/webhooks", new | {"secret": "plain text"}, "whsec_"),
        ("POST", f"{system.path}/webhooks", new | {"secret": "whsec_é!"}, "base64"),
        ("POST", f"{system.path}/webhooks", new | {"secret": "whsec_YWJj"}, "3 bytes"),
        ("POST", f"{system.webhook_path()}/rotate-secret", {"secret": "plain text"}, "whsec_"),
        ("PATCH", system.webhook_path(1), {"profile": "cloudevents"}, "`cloudevents`"),
        ("PATCH", system.webhook_path(1), {"secret": ""}, "empty"),
    ):
        problem = await api.refused(422, method, path, body)
        assert problem["field"] == "secret" and cause in problem["detail"]
        assert "plain text" not in problem["detail"]
    await api.publish()
    assert standard(own, (await receiver.wait_for(1))[0])

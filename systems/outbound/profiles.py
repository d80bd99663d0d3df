"""The shapes of a request: for each profile, its body and its signature headers."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Literal

import msgspec

from base.errors import invalid
from streams.events import Event
from systems.model.credentials import Secrets
from systems.model.policy import Batch
from systems.outbound.payloads import cloudevent, flat_authway
from systems.outbound.signing import (
    PRIVATE_KEY_PREFIX,
    SECRET_PREFIX,
    Ed25519Signer,
    HmacSigner,
    Signer,
    decoded,
    to_base64,
)

ProfileName = Literal[
    "standard",
    "authway-v2",
    "authway",
    "identsphere",
    "cerberus",
    "aidenid",
    "signward",
    "cloudevents",
]

USER_AGENT = f"Inorder/{version('inorder')}"
_json = msgspec.json.Encoder().encode


class Message(msgspec.Struct, gc=False):
    """What is signed. `id` is the event's, or the batch's."""

    id: str
    type: str
    topic: str
    time: int
    body: bytes
    signers: list[Signer]

    def signature(self, *, timed: bool) -> bytes:
        return self.signers[0].sign(f"{self.time}." if timed else "", self.body)

    def hex(self, *, timed: bool) -> str:
        return self.signature(timed=timed).hex()


def _standard_headers(message: Message) -> dict[str, str]:
    # The signed text is divided by dots, so the id must not hold one.
    id = message.id.replace("%", "%25").replace(".", "%2E")
    time, signatures = str(message.time), ""
    for signer in message.signers:
        signatures += f" {signer.version},{to_base64(signer.sign(f'{id}.{time}.', message.body))}"
    return {"webhook-id": id, "webhook-timestamp": time, "webhook-signature": signatures[1:]}


@dataclass(frozen=True)
class Profile:
    body: Callable[[Event], bytes]
    headers: Callable[[Message], dict[str, str]]
    content_type: str = "application/json"
    user_agent: str = USER_AGENT

    @property
    def standard(self) -> bool:
        """Signed as Standard Webhooks says: a base64 secret, and room for several signatures."""
        return self.headers is _standard_headers

    @cached_property
    def header_names(self) -> frozenset[str]:
        """The headers that it sets, in lower case."""
        blank = Message("", "", "", 0, b"", [HmacSigner(b"")])
        return frozenset(map(str.lower, self.headers(blank)))

    def signer(self, secret: str) -> Signer:
        if not self.standard:
            return HmacSigner(secret.encode())
        if secret.startswith(PRIVATE_KEY_PREFIX):
            return Ed25519Signer(secret)
        return HmacSigner(decoded(secret, SECRET_PREFIX))

    def signing_secrets(self, secrets: Secrets, now: float) -> list[str]:
        current = secrets.signing_key or secrets.secret
        if secrets.previous is None or now >= secrets.previous_until:
            return [current]
        return [current, secrets.previous] if self.standard else [secrets.previous]

    def check_secret(self, secret: str, name: str) -> None:
        if not self.standard:
            if not secret:
                raise invalid("secret", "is empty. Leave it out to have one generated.")
            return
        if secret.startswith(PRIVATE_KEY_PREFIX):
            raise invalid("secret", "is an Ed25519 private key. Set `signing` to `ed25519` too.")
        try:
            size = len(decoded(secret, SECRET_PREFIX))
        except ValueError:
            size = None
        if size is None or not 16 <= size <= 256:
            cause = "is not `whsec_` and base64" if size is None else f"decodes to {size} bytes"
            raise invalid(
                "secret",
                f"{cause}. The `{name}` profile needs `whsec_` followed by the base64 of 16 to "
                "256 bytes. Give such a secret, or choose a profile that takes any text.",
            )


PROFILES: dict[str, Profile] = {
    "standard": Profile(_json, _standard_headers),
    "authway-v2": Profile(
        flat_authway,
        lambda m: {
            "X-IRM-Signature": to_base64(m.signature(timed=False)),
            "X-IRM-Topic": to_base64(m.topic.encode()),
            "X-IRM-EventType": to_base64(m.type.encode()),
        },
        user_agent="IRM-Webhook",
    ),
    "authway": Profile(
        lambda e: b'{"EventId":%b,%b' % (_json(e.id), _json(e)[1:]),
        lambda m: {
            "X-IRM-Signature": to_base64(m.signature(timed=False)),
            "X-IRM-EventId": m.id,
            "X-IRM-EventType": m.type,
        },
    ),
    "identsphere": Profile(
        lambda e: _json({"event": e.type, "data": e.data}),
        lambda m: {
            "X-IdentSphere-Signature": f"t={m.time},v1={m.hex(timed=True)}",
            "X-IdentSphere-Event": m.type,
        },
    ),
    "cerberus": Profile(
        lambda e: _json(
            {"event": e.type, "timestamp": e.timestamp, "organisationId": e.tenant, "data": e.data}
        ),
        lambda m: {"X-Webhook-Signature": m.hex(timed=False), "X-Webhook-Event": m.type},
        user_agent="Cerberus-IAM-Webhook/1.0",
    ),
    "aidenid": Profile(
        lambda e: _json({"id": e.id, "type": e.type, "timestamp": e.timestamp, "data": e.data}),
        lambda m: {"X-Signature": m.hex(timed=True), "X-Timestamp": str(m.time)},
    ),
    "signward": Profile(
        lambda e: _json(
            {
                "event": e.type,
                "id": e.id,
                "occurredAt": e.timestamp,
                "tenantId": e.tenant,
                "data": e.data,
            }
        ),
        lambda m: {
            "Signward-Signature": f"t={m.time},v1={m.hex(timed=True)}",
            "Signward-Event": m.type,
            "Signward-Delivery-Id": str(uuid.uuid4()),
        },
        user_agent="Signward-Webhooks/1.0",
    ),
    "cloudevents": Profile(cloudevent, _standard_headers, "application/cloudevents+json"),
}


def request_body(profile: str, events: list[Event], *, batch: bool) -> bytes:
    return _json({"events": events}) if batch else PROFILES[profile].body(events[0])


def check_batching(profile: str, batch: Batch | None, field: str) -> None:
    if batch and profile != "standard":
        raise invalid(
            field,
            f"would put a webhook of the `{profile}` profile in a system with `batch`, and only "
            "`standard` has a form for batches. Use `standard`, or a system without `batch`.",
        )

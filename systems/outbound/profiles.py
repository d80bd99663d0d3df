"""The shapes of a request: for each profile, its body and its signature headers."""

import base64
import binascii
import hmac
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal
from urllib.parse import quote

import msgspec

from base.errors import invalid
from streams.events import Event
from systems.model.credentials import Secrets
from systems.model.policy import Batch

ProfileName = Literal[
    "standard", "authway", "identsphere", "cerberus", "aidenid", "signward", "cloudevents"
]

_PREFIX = "whsec_"
_json = msgspec.json.Encoder().encode


class Message(msgspec.Struct, gc=False):
    """What is signed. `id` is the event's, or the batch's."""

    id: str
    type: str
    time: int
    body: bytes
    # Keyed once and copied for each request, which costs less than keying again.
    keys: list[hmac.HMAC]

    def digest(self, key: hmac.HMAC, prefix: str) -> bytes:
        mac = key.copy()
        mac.update(prefix.encode())
        mac.update(self.body)
        return mac.digest()

    def hex(self, *, timed: bool) -> str:
        return self.digest(self.keys[0], f"{self.time}." if timed else "").hex()


def _standard_headers(message: Message) -> dict[str, str]:
    # The signed text is divided by dots, so the id must not hold one.
    id = message.id.replace("%", "%25").replace(".", "%2E")
    time, signatures = str(message.time), ""
    for key in message.keys:
        signatures += f" v1,{_base64(message.digest(key, f'{id}.{time}.'))}"
    return {"webhook-id": id, "webhook-timestamp": time, "webhook-signature": signatures[1:]}


def _cloudevent(event: Event) -> object:
    return {
        "specversion": "1.0",
        "id": event.id,
        "source": f"/{quote(event.tenant)}/{event.stream}",
        "type": event.type,
        "time": event.timestamp,
        **({"subject": event.key} if event.key else {}),
        "datacontenttype": "application/json",
        # Extensions. CloudEvents' integers have 32 bits, so the numbers are text.
        "tenant": event.tenant,
        "stream": event.stream,
        "sequence": str(event.sequence),
        "position": str(event.position),
        **({"attributes": _json(event.attributes).decode()} if event.attributes else {}),
        "data": event.data,
    }


@dataclass(frozen=True)
class Profile:
    body: Callable[[Event], bytes]
    headers: Callable[[Message], dict[str, str]]
    content_type: str = "application/json"

    @property
    def standard(self) -> bool:
        """Signed as Standard Webhooks says: a base64 secret, and room for several signatures."""
        return self.headers is _standard_headers

    def key(self, secret: str) -> bytes:
        if not self.standard:
            return secret.encode()
        text = secret.removeprefix(_PREFIX).rstrip("=")
        return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)

    def signer(self, secret: str) -> hmac.HMAC:
        return hmac.new(self.key(secret), digestmod="sha256")

    def signing_secrets(self, secrets: Secrets, now: float) -> list[str]:
        if secrets.previous is None or now >= secrets.previous_until:
            return [secrets.secret]
        return [secrets.secret, secrets.previous] if self.standard else [secrets.previous]

    def check_secret(self, secret: str, name: str) -> None:
        if not self.standard:
            if not secret:
                raise invalid("secret", "is empty. Leave it out to have one generated.")
            return
        try:
            size = len(self.key(secret)) if secret.startswith(_PREFIX) else None
        except (binascii.Error, ValueError):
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
    "authway": Profile(
        lambda e: b'{"EventId":%b,%b' % (_json(e.id), _json(e)[1:]),
        lambda m: {
            "X-IRM-Signature": _base64(bytes.fromhex(m.hex(timed=False))),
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
    ),
    "cloudevents": Profile(
        lambda e: _json(_cloudevent(e)), _standard_headers, "application/cloudevents+json"
    ),
}


def _base64(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).decode()


PROFILE_HEADERS = frozenset(
    name.lower()
    for profile in PROFILES.values()
    for name in profile.headers(Message("", "", 0, b"", [profile.signer("")]))
)


def new_secret() -> str:
    """One that suits every profile."""
    return _PREFIX + _base64(os.urandom(32))


def check_batching(profile: str, batch: Batch | None, field: str) -> None:
    if batch and profile != "standard":
        raise invalid(
            field,
            f"would put a webhook of the `{profile}` profile in a system with `batch`, and only "
            "`standard` has a form for batches. Use `standard`, or a system without `batch`.",
        )

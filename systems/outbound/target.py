"""A webhook that is ready to be sent to: it builds, signs and sends its requests."""

import base64
import hashlib
import time
from collections.abc import Hashable

import msgspec
from msgspec import Struct

from streams.events import Event
from systems.model import metrics
from systems.model.records import Kind
from systems.model.stored import StoredSystem, StoredWebhook
from systems.model.vault import Vault
from systems.outbound.destination import wire_url
from systems.outbound.exchange import Endpoint
from systems.outbound.profiles import PROFILES, Message, request_body
from systems.outbound.sender import EXCERPT_BYTES, Response, Sender

_json = msgspec.json.Encoder().encode
# Anything shorter would turn up in ordinary text.
_SHORTEST_HIDDEN = 4


class Request(Struct, gc=False):
    """What is to be sent. The caller makes the body, so that webhooks can share one."""

    events: list[Event]
    body: bytes
    kind: Kind
    attempt: int = 1
    # None in a system with one lane.
    lane: int | None = None
    previous_position: int = 0


class Sent(Struct):
    """One request and its response."""

    target: "Target"
    request: Request
    began_us: int
    duration_ms: float
    response: Response


class Target:
    def __init__(self, system: StoredSystem, webhook: StoredWebhook, vault: Vault) -> None:
        self.system = system
        self.webhook = webhook
        self.selectors = webhook.selectors(above=webhook.position)
        self._profile = PROFILES[webhook.profile]
        self._secrets = secrets = webhook.secrets(vault)
        signing = [
            each for each in (secrets.signing_key or secrets.secret, secrets.previous) if each
        ]
        self._keys = {secret: self._profile.signer(secret) for secret in signing}
        custom = set(map(str.lower, secrets.headers))
        headers = {
            n: value
            for n, value in {"User-Agent": self._profile.user_agent, "Accept": "*/*"}.items()
            if n.lower() not in custom
        }
        headers |= {"Content-Type": self._profile.content_type, "Accept-Encoding": "identity"}
        headers |= secrets.headers
        hidden = [*signing, *secrets.headers.values(), secrets.password or ""]
        if webhook.username is not None:
            token = base64.b64encode(f"{webhook.username}:{secrets.password}".encode()).decode()
            headers["Authorization"] = f"Basic {token}"
            hidden.append(token)
        self._endpoint = Endpoint(wire_url(webhook.url), headers)
        self._hidden = _spellings(hidden)

    @property
    def body_form(self) -> Hashable:
        """Equal for two webhooks of a system if the same events give them the same body."""
        return self.webhook.profile

    def body(self, events: list[Event]) -> bytes:
        return request_body(self.webhook.profile, events, batch=bool(self.system.policy.batch))

    async def send(self, sender: Sender, request: Request) -> Sent:
        began_us, began = time.time_ns() // 1000, time.monotonic()
        headers = self._profile.headers(self._message(request, began_us / 1e6))
        headers |= order_headers(
            request.kind,
            request.attempt,
            request.events[-1].position,
            request.lane,
            request.previous_position,
        )
        seconds = self.system.policy.timeout_seconds
        response = await sender.post(self._endpoint, headers, request.body, seconds)
        duration = time.monotonic() - began
        if response.excerpt:
            response.excerpt = self._without_secrets(response.excerpt)
        (metrics.accepted if response.accepted else metrics.failed).inc()
        metrics.request_seconds.observe(duration)
        return Sent(self, request, began_us, int(duration * 1e6) / 1000, response)

    def _message(self, request: Request, now: float) -> Message:
        keys = [self._keys[each] for each in self._profile.signing_secrets(self._secrets, now)]
        first = request.events[0]
        if self.system.policy.batch is None:
            return Message(
                first.id, first.type, self.webhook.topics[-1].topic, int(now), request.body, keys
            )
        ids = " ".join([event.id for event in request.events])
        digest = hashlib.sha256(ids.encode()).hexdigest()
        return Message(f"batch_{digest[:32]}", "", "", int(now), request.body, keys)

    def _without_secrets(self, excerpt: str) -> str:
        """A receiver may echo our headers, and its answer is shown to people."""
        for secret in self._hidden:
            excerpt = excerpt.replace(secret, "[hidden]")
        return excerpt[:EXCERPT_BYTES]


def order_headers(
    kind: Kind, attempt: int, position: int, lane: int | None, previous_position: int
) -> dict[str, str]:
    """The `inorder-*` headers, which every profile sends."""
    headers = {"inorder-attempt": str(attempt), "inorder-position": str(position)}
    if lane is not None:
        headers["inorder-lane"] = str(lane)
    if kind != "delivery":
        headers[f"inorder-{kind}"] = "true"
    elif lane is None:
        headers["inorder-previous-position"] = str(previous_position)
    else:
        headers["inorder-lane-previous-position"] = str(previous_position)
    return headers


def _spellings(secrets: list[str]) -> list[str]:
    """Each as it is, as JSON writes it, and without a scheme such as `Bearer`; longest first."""
    plain = {*secrets, *(secret.rpartition(" ")[2] for secret in secrets)}
    spellings = plain | {_json(secret).decode()[1:-1] for secret in plain}
    return sorted((s for s in spellings if len(s) >= _SHORTEST_HIDDEN), key=len, reverse=True)

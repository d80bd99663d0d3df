"""A webhook that is ready to be sent to: it builds, signs and sends its requests."""

import base64
import hashlib
import time
from importlib.metadata import version

import msgspec
from msgspec import Struct

from streams.events import Event
from systems.model import metrics
from systems.model.records import Kind
from systems.model.stored import StoredSystem, StoredWebhook
from systems.model.vault import Vault
from systems.outbound.destination import wire_url
from systems.outbound.exchange import Endpoint
from systems.outbound.profiles import PROFILES, Message
from systems.outbound.sender import EXCERPT_BYTES, Response, Sender

# A webhook's own headers may replace these.
_USUAL_HEADERS = {"User-Agent": f"Inorder/{version('inorder')}", "Accept": "*/*"}
_json = msgspec.json.Encoder().encode
# Anything shorter would turn up in ordinary text.
_SHORTEST_HIDDEN = 4


class Sent(Struct):
    """One request and its answer."""

    target: "Target"
    events: list[Event]
    kind: Kind
    attempt: int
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
        signing = [each for each in (secrets.secret, secrets.previous) if each]
        self._keys = {secret: self._profile.signer(secret) for secret in signing}
        custom = set(map(str.lower, secrets.headers))
        headers = {n: value for n, value in _USUAL_HEADERS.items() if n.lower() not in custom}
        headers |= {"Content-Type": self._profile.content_type, "Accept-Encoding": "identity"}
        headers |= secrets.headers
        hidden = [*signing, *secrets.headers.values(), secrets.password or ""]
        if webhook.username is not None:
            token = base64.b64encode(f"{webhook.username}:{secrets.password}".encode()).decode()
            headers["Authorization"] = f"Basic {token}"
            hidden.append(token)
        self._endpoint = Endpoint(wire_url(webhook.url), headers)
        self._hidden = _spellings(hidden)

    async def send(self, sender: Sender, events: list[Event], kind: Kind) -> Sent:
        began_us, began = time.time_ns() // 1000, time.monotonic()
        failure = self.webhook.failure if kind == "delivery" else None
        attempt = failure.attempts + 1 if failure and self.webhook.blocked else 1
        message = self._message(events, began_us / 1e6)
        headers = self._profile.headers(message)
        headers["inorder-attempt"] = str(attempt)
        headers["inorder-position"] = str(events[-1].position)
        if kind == "delivery":
            headers["inorder-previous-position"] = str(self.webhook.accepted)
        else:
            headers[f"inorder-{kind}"] = "true"
        seconds = self.system.policy.timeout_seconds
        answer = await sender.post(self._endpoint, headers, message.body, seconds)
        duration = time.monotonic() - began
        if answer.excerpt:
            answer.excerpt = self._without_secrets(answer.excerpt)
        (metrics.accepted if answer.accepted else metrics.failed).inc()
        metrics.request_seconds.observe(duration)
        return Sent(self, events, kind, attempt, began_us, int(duration * 1e6) / 1000, answer)

    def _message(self, events: list[Event], now: float) -> Message:
        keys = [self._keys[each] for each in self._profile.signing_secrets(self._secrets, now)]
        first = events[0]
        if self.system.policy.batch is None:
            return Message(first.id, first.type, int(now), self._profile.body(first), keys)
        digest = hashlib.sha256(" ".join([event.id for event in events]).encode()).hexdigest()
        return Message(f"batch_{digest[:32]}", "", int(now), _json({"events": events}), keys)

    def _without_secrets(self, excerpt: str) -> str:
        """A receiver may echo our headers, and its answer is shown to people."""
        for secret in self._hidden:
            excerpt = excerpt.replace(secret, "[hidden]")
        return excerpt[:EXCERPT_BYTES]


def _spellings(secrets: list[str]) -> list[str]:
    """Each as it is, as JSON writes it, and without a scheme such as `Bearer`; longest first."""
    plain = {*secrets, *(secret.rpartition(" ")[2] for secret in secrets)}
    spellings = plain | {_json(secret).decode()[1:-1] for secret in plain}
    return sorted((s for s in spellings if len(s) >= _SHORTEST_HIDDEN), key=len, reverse=True)

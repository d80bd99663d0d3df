"""A webhook that is ready to be sent to: it builds, signs and sends its requests."""

import hashlib
import time
from collections.abc import Hashable, Iterable
from datetime import datetime
from functools import cached_property

from msgspec import Struct

from streams.events import Event
from systems.model import metrics
from systems.model.attempts import Kind
from systems.model.stored import StoredSystem, StoredWebhook
from systems.model.vault import Vault
from systems.outbound.destination import basic_authorization, wire_url
from systems.outbound.endpoint import Endpoint
from systems.outbound.oauth import Grant, access_token
from systems.outbound.profiles import PROFILES, Message, Profile, request_body
from systems.outbound.redaction import HIDDEN, redact, spellings
from systems.outbound.sender import Response, Sender
from systems.outbound.signing import HmacSigner
from systems.outbound.tls import TlsSettings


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
        signing = filter(None, (secrets.signing_key or secrets.secret, secrets.previous))
        self._signers = {secret: self._profile.signer(secret) for secret in signing}
        self._custom = dict(secrets.headers)
        if webhook.username is not None:
            basic = basic_authorization(webhook.username, secrets.password or "")
            self._custom["Authorization"] = basic
        tls, oauth = None, webhook.security.oauth
        if shown := webhook.security.tls:
            tls = TlsSettings(shown.ca_certificate, shown.client_certificate, secrets.client_key)
        self._grant = oauth and Grant.of(oauth, secrets.client_secret or "", tls)
        headers = _constant_headers(self._profile, self._custom)
        self._endpoint = Endpoint(wire_url(webhook.url), headers, tls)

    @property
    def body_form(self) -> Hashable:
        """Equal for two webhooks of a system if the same events give them the same body."""
        return self.webhook.profile

    def body(self, events: list[Event]) -> bytes:
        return request_body(self.webhook.profile, events, batch=bool(self.system.policy.batch))

    async def send(self, sender: Sender, request: Request) -> Sent:
        began_us, began = time.time_ns() // 1000, time.monotonic()
        seconds = self.system.policy.timeout_seconds
        tokens: list[str] = []
        if self._grant:
            response = await self._post_with_token(sender, self._grant, request, tokens)
        else:
            response = await sender.post(
                self._endpoint, lambda: self._headers(request), request.body, seconds
            )
        duration = time.monotonic() - began
        if response.excerpt or response.headers:
            redact(response, spellings(tokens) + self._hidden if tokens else self._hidden)
        (metrics.accepted if response.accepted else metrics.failed).inc()
        metrics.request_seconds.observe(duration)
        return Sent(self, request, began_us, int(duration * 1e6) / 1000, response)

    async def _post_with_token(
        self, sender: Sender, grant: Grant, request: Request, tokens: list[str]
    ) -> Response:
        """Adds the tokens that it used to `tokens`. After a 401 it tries once with a new one."""

        def headers() -> dict[str, str]:
            return self._headers(request) | {"Authorization": f"Bearer {tokens[-1]}"}

        seconds = self.system.policy.timeout_seconds
        while True:
            token = await access_token(sender, grant, seconds, tokens[-1] if tokens else None)
            if isinstance(token, Response):
                return token
            tokens.append(token)
            response = await sender.post(self._endpoint, headers, request.body, seconds)
            if response.status != 401 or len(tokens) == 2:
                return response

    def _headers(self, request: Request) -> dict[str, str]:
        now, events = time.time(), request.events
        signers = [self._signers[s] for s in self._profile.signing_secrets(self._secrets, now)]
        id = events[0].id if self.system.policy.batch is None else _batch_id(events)
        topic = self.webhook.topics[-1].topic
        message = Message(id, events[0].type, topic, int(now), request.body, signers)
        return self._profile.headers(message) | order_headers(
            request.kind,
            request.attempt,
            events[-1].position,
            request.lane,
            request.previous_position,
        )

    @cached_property
    def _hidden(self) -> list[str]:
        secrets = self._secrets
        others = filter(None, (secrets.password, secrets.client_secret))
        return spellings([*self._signers, *self._custom.values(), *others])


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


def shown_headers(
    profile: str,
    events: list[Event],
    *,
    batch: bool,
    at: datetime,
    topic: str,
    header_names: Iterable[str],
    authorization: bool,
) -> dict[str, str]:
    """The headers of a past request, apart from `order_headers`. It needs no secret.

    Signatures and custom values are hidden, and so is what was random.
    """
    id = _batch_id(events) if batch else events[0].id
    message = Message(id, events[0].type, topic, int(at.timestamp()), b"", [HmacSigner(b"")])
    custom = dict.fromkeys([*header_names, *["Authorization"] * authorization], HIDDEN)
    return _constant_headers(PROFILES[profile], custom) | {
        name: HIDDEN if name.lower().endswith(("-signature", "-delivery-id")) else value
        for name, value in PROFILES[profile].headers(message).items()
    }


def _constant_headers(profile: Profile, custom: dict[str, str]) -> dict[str, str]:
    replaceable = {"User-Agent": profile.user_agent, "Accept": "*/*"}
    replaced = set(map(str.lower, custom))
    kept = {name: value for name, value in replaceable.items() if name.lower() not in replaced}
    return kept | {"Content-Type": profile.content_type, "Accept-Encoding": "identity"} | custom


def _batch_id(events: list[Event]) -> str:
    ids = " ".join([event.id for event in events])
    return f"batch_{hashlib.sha256(ids.encode()).hexdigest()[:32]}"

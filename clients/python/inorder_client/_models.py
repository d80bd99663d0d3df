"""What calls take and return. Names are those of the HTTP API, in snake case."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, Required, TypedDict

State = Literal["running", "stopped", "halted"]


class EventOptions(TypedDict, total=False):
    id: str | None
    key: str | None
    timestamp: datetime | str | None
    attributes: Mapping[str, str] | None


class NewEvent(EventOptions, total=False):
    stream: Required[str]
    type: Required[str]
    data: Required[Any]


class SystemOptions(TypedDict, total=False):
    retry: Mapping[str, Any]
    timeout_seconds: float
    on_failure: Literal["halt", "park"]
    halt_after: int | None
    auto_restart_seconds: float | None
    batch: Mapping[str, int] | None
    max_requests_per_second: float | None
    lanes: int
    lane_by: Literal["key", "stream"]
    scope: Mapping[str, Any] | None
    alert_emails: Sequence[str]
    warn_after_seconds: float | None


class SystemChanges(SystemOptions, total=False):
    name: str
    owner_email: str


class SystemFilter(TypedDict, total=False):
    state: State
    name: str
    search: str


class WebhookOptions(TypedDict, total=False):
    topic: str
    events: Sequence[str]
    match: Mapping[str, Sequence[str]] | None
    description: str | None
    secret: str
    profile: str
    signing: Literal["hmac", "ed25519"]
    basic_auth: Mapping[str, str] | None
    headers: Mapping[str, str] | None
    tls: Mapping[str, str] | None
    oauth: Mapping[str, str] | None


class NewWebhookOptions(WebhookOptions, total=False):
    start_from: int | str | datetime


class WebhookChanges(WebhookOptions, total=False):
    url: str


class Rotation(TypedDict, total=False):
    overlap_seconds: float
    secret: str


class LinkOptions(TypedDict, total=False):
    expires_in_seconds: int


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """Where a published event is in the log."""

    id: str
    stream: str
    sequence: int
    position: int
    duplicate: bool


@dataclass(frozen=True, kw_only=True)
class Event:
    """An event from the log or from a delivery."""

    id: str
    type: str
    timestamp: datetime
    tenant: str
    stream: str
    sequence: int
    position: int
    data: Any
    key: str | None = None
    attributes: dict[str, str] = field(default_factory=dict)
    lane: int = 0
    erased: bool = False


@dataclass(frozen=True, kw_only=True)
class Webhook:
    """`secret` is set only in the result of `create_webhook`."""

    id: str
    url: str
    topic: str
    match: dict[str, list[str]] | None
    description: str | None
    profile: str
    basic_auth: dict[str, str] | None
    header_names: list[str]
    accepted_position: int
    created_at: datetime
    signing: str
    public_key: str | None
    tls: dict[str, Any] | None
    oauth: dict[str, Any] | None
    warnings: list[str] = field(default_factory=list)
    secret: str | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True)
class System:
    """A system's settings and status."""

    id: str
    name: str
    owner_email: str
    state: State
    cursor: int
    lag: int
    head: int
    suggestion: str | None
    last_delivery: dict[str, Any] | None
    failure: dict[str, Any] | None
    alert: dict[str, Any] | None
    webhooks: list[Webhook]
    halted_at: datetime | None
    created_at: datetime
    retry: dict[str, Any]
    timeout_seconds: float
    on_failure: str
    halt_after: int | None
    auto_restart_seconds: float | None
    batch: dict[str, int] | None
    max_requests_per_second: float | None
    lanes: int
    lane_by: str
    scope: dict[str, Any] | None
    alert_emails: list[str]
    warn_after_seconds: float | None


@dataclass(frozen=True, kw_only=True)
class RotatedSecret:
    """A webhook that signs with Ed25519 is verified with `public_key`, and not with `secret`."""

    secret: str = field(repr=False)
    public_key: str | None
    signs_from: datetime
    overlap_ends_at: datetime


@dataclass(frozen=True, kw_only=True)
class OwnerLink:
    """A single-use link that signs in to the console as a system's owner."""

    url: str = field(repr=False)
    expires_at: datetime

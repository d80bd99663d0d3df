"""A system with its webhooks, topics and progress, as one consistent read of the database."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from base.decoding import Output
from base.errors import NotFound, shown
from base.postgres.database import Session
from streams.topics import Selector, parse_topic
from systems.model.credentials import Secrets, Security
from systems.model.policy import Policy
from systems.model.scope import Scope, within
from systems.model.vault import Vault

State = Literal["running", "stopped", "halted"]
S = TypeVar("S", bound=Struct)

# Of the row `s` of `systems`.
STORED = """(to_jsonb(s) || jsonb_build_object(
    'now', clock_timestamp(),
    'has_replays', EXISTS (
        SELECT FROM inorder.replays r WHERE r.tenant = s.tenant AND r.system_id = s.id),
    'webhooks', ARRAY(
        SELECT to_jsonb(w) || jsonb_build_object('topics', ARRAY(
            SELECT to_jsonb(t) - 'patterns' - 'condition' FROM inorder.topics t
            WHERE t.tenant = w.tenant AND t.webhook_id = w.id ORDER BY t.after
        )) || (
            SELECT to_jsonb(c) FROM inorder.cursors c
            WHERE c.tenant = w.tenant AND c.webhook_id = w.id)
        FROM inorder.webhooks w WHERE w.tenant = s.tenant AND w.system_id = s.id ORDER BY w.id)
))"""
_ONE = f"SELECT {STORED} FROM inorder.systems s WHERE s.tenant = $1 AND s.id = $2"


class Failure(Output, kw_only=True):
    """A delivery that has not passed. For a batch, the event is its first."""

    webhook_id: str
    event_id: str
    position: int
    attempts: int
    status: int | None
    error: str
    since: datetime
    next_attempt_at: datetime | None
    lane: Annotated[int | None, Meta(description="Null in a system with one lane.")] = None
    pauses_all_lanes: Annotated[
        bool, Meta(description="The response was a 429 or had `Retry-After`.")
    ] = False


class Topic(Struct):
    after: int
    through: int
    topic: str
    match: dict[str, list[str]] | None


class StoredWebhook(Struct):
    id: str
    url: str
    description: str | None
    profile: str
    username: str | None
    header_names: list[str]
    sealed: str
    security: Security
    created_at: datetime
    topics: list[Topic]
    position: int
    fence: int
    accepted: int
    accepted_event_id: str | None
    accepted_at: datetime | None
    failure: Failure | None
    failed_through: int
    skipped: list[int]
    parked_in_a_row: int
    # The system's.
    scope: Scope | None = None

    def secrets(self, vault: Vault) -> Secrets:
        return msgspec.json.decode(vault.open(self.sealed, self.id), type=Secrets)

    def selectors(self, above: int = 0) -> list[Selector]:
        return [
            within(
                self.scope, Selector(parse_topic(each.topic), each.match, each.after, each.through)
            )
            for each in self.topics
            if each.through > above
        ]

    @property
    def blocked(self) -> bool:
        """A failure can also be that of an event which was then parked."""
        return self.failure is not None and self.failure.position > self.position


class StoredSystem(Struct):
    tenant: str
    id: str
    name: str
    owner_email: str
    state: State
    policy: Policy
    scope: Scope | None
    halted_at: datetime | None
    restart_at: datetime | None
    created_at: datetime
    worker_id: str | None
    revision: int
    now: datetime
    has_replays: bool
    webhooks: list[StoredWebhook]

    def webhook(self, id: str) -> StoredWebhook:
        for webhook in self.webhooks:
            if webhook.id == id:
                return webhook
        raise NotFound(f"This system has no webhook {shown(id)}. List its webhooks to see theirs.")

    def chosen(self, webhook_id: str | None) -> list[StoredWebhook]:
        return self.webhooks if webhook_id is None else [self.webhook(webhook_id)]

    @property
    def failure(self) -> Failure | None:
        """Of several, the one that is final, or else the earliest."""
        failures = [webhook.failure for webhook in self.webhooks if webhook.failure]
        return min(
            failures,
            key=lambda each: (each.next_attempt_at is not None, each.position),
            default=None,
        )


def stored_system(document: Any) -> StoredSystem:
    system = in_utc(msgspec.convert(document, StoredSystem))
    for webhook in system.webhooks:
        in_utc(webhook).scope = system.scope
    return system


def in_utc(struct: S) -> S:
    """`to_jsonb` writes times in the session's zone, which a pooler keeps us from setting."""
    for name in struct.__struct_fields__:
        if isinstance(value := getattr(struct, name), datetime):
            setattr(struct, name, value.astimezone(UTC))
    return struct


async def load_system(db: Session, tenant: str, id: str) -> StoredSystem:
    if document := await db.value(_ONE, tenant, id):
        return stored_system(document)
    raise no_system(id)


def no_system(id: str) -> NotFound:
    return NotFound(f"There is no system {shown(id)}. Check the id and the tenant.")

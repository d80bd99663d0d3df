"""A system with its webhooks, topics and progress, as one consistent read of the database."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from base.decoding import Output
from base.errors import NotFound, shown
from base.postgres.database import Session
from streams.events import Event
from streams.gaps import EPOCH
from streams.lanes import LaneBy, lane_of
from streams.reading.scanner import LAST_POSITION
from streams.topics import Selector, parse_topic
from systems.model.credentials import Secrets, Security
from systems.model.policy import Policy
from systems.model.scope import Scope, within
from systems.model.vault import Vault

State = Literal["running", "stopped", "halted"]
S = TypeVar("S", bound=Struct)

# Of the rows `s` of `systems` and `w` of `webhooks`: the cursor `c` of each lane in force. Taking
# the highest fence finds it without passing the dead versions that an old snapshot keeps.
LANE_CURSORS = """generate_series(0, s.lanes - 1) AS l (number), LATERAL (
    SELECT * FROM inorder.cursors WHERE tenant = $1 AND webhook_id = w.id AND lane = l.number
    ORDER BY fence DESC LIMIT 1) c"""
_CHANGING_LANES = """coalesce(
    (s.lanes, s.lane_by) <> ((s.policy->>'lanes')::int, s.policy->>'laneBy'), false)"""
# Of the row `s` of `systems`, in the tenant `$1`. A gap may have lost a higher `sent_through`,
# except during a change of lanes: nothing is sent above its barrier, which must not move away.
STORED = f"""(to_jsonb(s) || jsonb_build_object(
    'now', statement_timestamp(),
    'epoch', {EPOCH},
    'sent_through', greatest(s.sent_through, (
        SELECT max(after) FROM inorder.gaps
        WHERE tenant = $1 AND next > s.sent_epoch AND at > s.created_at
          AND (after <= s.sent_epoch OR NOT {_CHANGING_LANES}))),
    'head', {LAST_POSITION},
    'has_replays', EXISTS (SELECT FROM inorder.replays WHERE tenant = $1 AND system_id = s.id),
    'webhooks', ARRAY(
        SELECT to_jsonb(w) || jsonb_build_object(
            'topics', ARRAY(
                SELECT to_jsonb(t) - 'patterns' - 'condition' FROM inorder.topics t
                WHERE t.tenant = $1 AND t.webhook_id = w.id ORDER BY t.after),
            'cursors', ARRAY(SELECT to_jsonb(c) FROM {LANE_CURSORS} ORDER BY c.lane))
        FROM inorder.webhooks w WHERE w.tenant = $1 AND w.system_id = s.id ORDER BY w.id)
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


class Cursor(Struct):
    """A webhook's progress in one lane. `tables.py` explains the fields."""

    webhook_id: str
    lane: int
    position: int
    fence: int
    accepted: int
    accepted_event_id: str | None
    accepted_at: datetime | None
    failure: Failure | None
    failed_through: int
    skipped: list[int]
    parked_in_a_row: int
    # By this process, since it read the row.
    writes: int = 0

    @property
    def blocked(self) -> bool:
        """A failure can also be that of an event which was then parked."""
        return self.failure is not None and self.failure.position > self.position

    def unblocked_at(self, position: int) -> bool:
        """Whether moving to `position` passes the event that blocks it."""
        return self.failure is not None and self.position < self.failure.position <= position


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
    # By lane.
    cursors: list[Cursor]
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
    def position(self) -> int:
        return min(cursor.position for cursor in self.cursors)

    @property
    def accepted(self) -> int:
        return max(cursor.accepted for cursor in self.cursors)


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
    slot: int
    revision: int
    lanes: int
    lane_by: LaneBy
    sent_through: int
    epoch: int
    head: int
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
    def cursors(self) -> list[Cursor]:
        return [cursor for webhook in self.webhooks for cursor in webhook.cursors]

    @property
    def failure(self) -> Failure | None:
        return earliest_failure(self.cursors)

    @property
    def changing_lanes(self) -> bool:
        return (self.lanes, self.lane_by) != (self.policy.lanes, self.policy.lane_by)

    def lane_of(self, event: Event) -> int:
        return lane_of(event, self.lanes, self.lane_by)

    def shown_lane(self, lane: int) -> int | None:
        """A system with one lane shows none."""
        return lane if self.lanes > 1 else None


def earliest_failure(cursors: Iterable[Cursor]) -> Failure | None:
    """The earliest of those that are final, or else of all."""
    return min(
        (cursor.failure for cursor in cursors if cursor.failure),
        key=lambda failure: (failure.next_attempt_at is not None, failure.position),
        default=None,
    )


def stored_system(document: Any) -> StoredSystem:
    system = in_utc(msgspec.convert(document, StoredSystem))
    for webhook in system.webhooks:
        in_utc(webhook).scope = system.scope
        for cursor in webhook.cursors:
            if cursor.accepted_at:
                cursor.accepted_at = cursor.accepted_at.astimezone(UTC)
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

"""The tables of systems and their delivery."""

from sqlalchemy import (
    CHAR,
    BigInteger,
    Boolean,
    Column,
    ForeignKeyConstraint,
    Identity,
    Index,
    Integer,
    SmallInteger,
    Table,
    Text,
    UniqueConstraint,
    text,
)
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

from streams.tables import Name, Time, key, metadata, now, required, tenant_key


def belongs_to(table: str, column: str) -> ForeignKeyConstraint:
    return ForeignKeyConstraint(
        ["tenant", column], [f"inorder.{table}.tenant", f"inorder.{table}.id"], ondelete="CASCADE"
    )


# A worker's row is its lease on all the systems that name it. See `delivery/lease.py`.
workers = Table(
    "workers",
    metadata,
    key("id"),
    required("expires_at", Time),
    required("draining", Boolean, "false"),
)

systems = Table(
    "systems",
    metadata,
    tenant_key(),
    key("id"),
    required("name", Text),
    required("owner_email", Text),
    required("state", Text, "stopped"),
    required("policy", JSONB),
    Column("scope", JSONB),
    Column("halted_at", Time),
    Column("restart_at", Time),
    now("created_at"),
    Column("slot", BigInteger, Identity(), nullable=False),
    # No foreign key, because on Citus `workers` stays on the coordinator.
    Column("worker_id", Name),
    # Every change raises `revision`. The worker notes the one that it has loaded.
    required("revision", BigInteger, "1"),
    required("loaded_revision", BigInteger, "0"),
    # The lanes in force. They follow the policy once the old lanes have drained.
    required("lanes", SmallInteger, "1"),
    required("lane_by", Text, "key"),
    # No later position has been sent, even by a worker that died before it recorded a request.
    required("sent_through", BigInteger, "0"),
    # A gap that ends above this position may have lost a higher value of that.
    required("sent_epoch", BigInteger, "0"),
    Index("systems_worker", "worker_id"),
    Index("systems_unseen", "worker_id", postgresql_where=text("revision <> loaded_revision")),
)

webhooks = Table(
    "webhooks",
    metadata,
    key("tenant"),
    key("id"),
    required("system_id", Name),
    required("url", Text),
    Column("description", Text),
    required("profile", Text),
    Column("username", Text),
    required("header_names", ARRAY(Text)),
    # The secrets, the password and the headers' values, encrypted together.
    required("sealed", Text),
    required("security", JSONB, "{}"),
    now("created_at"),
    belongs_to("systems", "system_id"),
    Index("webhooks_system", "tenant", "system_id"),
)

# A webhook's topic for the positions above `after` and up to `through`.
topics = Table(
    "topics",
    metadata,
    key("tenant"),
    key("webhook_id"),
    key("after", BigInteger),
    required("through", BigInteger),
    required("topic", Text),
    Column("match", JSONB),
    # The two above, narrowed by the system's scope, as SQL tests them.
    required("patterns", ARRAY(Text)),
    Column("condition", Text),
    belongs_to("webhooks", "webhook_id"),
)

# A webhook's progress in one lane: a narrow row, rewritten after each request. Lanes that are no
# longer in force keep their rows, because receivers keep their positions.
cursors = Table(
    "cursors",
    metadata,
    key("tenant"),
    key("webhook_id"),
    key("lane", SmallInteger),
    # A lane has one row. `delivery/progress.py` explains why the fence is in its key.
    key("fence", BigInteger),
    # Nothing up to here is pending. Later events that do not match are passed without a write.
    required("position", BigInteger),
    required("accepted", BigInteger, "0"),
    Column("accepted_event_id", Name),
    Column("accepted_at", Time),
    Column("failure", JSONB),
    # The last position of the request that failed, so that a batch is retried as it was.
    required("failed_through", BigInteger, "0"),
    required("skipped", ARRAY(BigInteger), "{}"),
    required("parked_in_a_row", Integer, "0"),
    belongs_to("webhooks", "webhook_id"),
)

# What a webhook was like when it was sent to. `version` is a hash of `facts`.
webhook_versions = Table(
    "webhook_versions",
    metadata,
    key("tenant"),
    key("system", BigInteger),
    key("version", BigInteger),
    required("webhook_id", Name),
    required("facts", JSONB),
)

# There is a row for each request, so it is kept small: `system` is the system's slot, and the
# columns are in an order that needs no padding. No foreign key: it would cost a lock for each
# request. Age prunes a deleted system's rows.
attempts = Table(
    "attempts",
    metadata,
    key("tenant"),
    key("system", BigInteger),
    # When the request began, in microseconds. The worker sets it, so a write can be repeated.
    key("id", BigInteger),
    key("version", BigInteger),
    required("position", BigInteger),
    required("last_position", BigInteger),
    required("previous_position", BigInteger),
    required("duration_us", Integer),
    required("attempt", Integer),
    required("events", SmallInteger),
    Column("status", SmallInteger),
    required("lane", SmallInteger),
    required("kind", CHAR(1)),
    required("event_id", Name),
    # Null if the request was accepted.
    Column("error", Text),
    Column("response", Text),
    Column("detail", JSONB),
    Index("attempts_failed", "tenant", "system", "id", postgresql_where=text("error IS NOT NULL")),
    # See `attempts.py`.
    Index(
        "attempts_span",
        *("tenant", "system", text('length(to_hex(last_position - "position"))')),
        text('("position" / 128)'),
    ),
)

parked = Table(
    "parked",
    metadata,
    key("tenant"),
    key("system_id"),
    key("position", BigInteger),
    key("webhook_id"),
    required("event_id", Name),
    required("reason", Text),
    required("actor", Text),
    Column("status", Integer),
    Column("error", Text),
    now("at"),
    belongs_to("webhooks", "webhook_id"),
    Index("parked_webhook", "tenant", "webhook_id"),
)

replays = Table(
    "replays",
    metadata,
    key("tenant"),
    key("system_id"),
    key("id", BigInteger, Identity()),
    required("webhook_id", Name),
    required("position", BigInteger),
    belongs_to("webhooks", "webhook_id"),
    UniqueConstraint("tenant", "webhook_id", "position", name="replays_once"),
)

history = Table(
    "history",
    metadata,
    key("tenant"),
    key("system_id"),
    key("id", BigInteger, Identity()),
    required("action", Text),
    required("actor", Text),
    required("detail", JSONB),
    now("at"),
    belongs_to("systems", "system_id"),
)

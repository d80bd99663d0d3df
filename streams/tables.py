"""The tables of the log. `migrations/` creates them, and a test compares the two."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    DateTime,
    ForeignKey,
    Identity,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    func,
    text,
)
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

metadata = MetaData(schema="inorder")

# Names sort and fold case in the same way, whatever the database's locale.
Name = Text(collation="C")
Time = DateTime(timezone=True)


def required(name: str, kind: Any, default: Any = None) -> Column[Any]:
    return Column(name, kind, nullable=False, server_default=default)


def key(name: str, kind: Any = Name, *more: Any) -> Column[Any]:
    return Column(name, kind, *more, primary_key=True, autoincrement="auto" if more else False)


def tenant_key() -> Column[Any]:
    return key("tenant", Name, ForeignKey("inorder.tenants.id"))


def now(name: str) -> Column[Any]:
    return required(name, Time, func.now())


# One row of facts about the whole installation.
installation = Table(
    "installation",
    metadata,
    key("id", Integer),
    Column("secret_key_check", Text),
    # `inorder.publish()` cannot read the settings, so `serve` copies this one here.
    required("max_event_bytes", Integer, "1048576"),
)

tenants = Table(
    "tenants",
    metadata,
    key("id"),
    Column("retention_days", Integer),
    required("pruned", BigInteger, "0"),
    # When the last pruned event was logged.
    Column("pruned_until", Time),
    Column("max_events_per_second", Integer),
    Column("max_systems", Integer),
    now("created_at"),
    # Set while the tenant's rows are being removed.
    Column("deleted_at", Time),
)

# The counter that gives out positions. Its row lock, held until commit, orders a tenant's log.
logs = Table(
    "logs",
    metadata,
    tenant_key(),
    # A tenant has one row. An old snapshot keeps every dead version of it, so its key changes
    # every 128 writes, and `ORDER BY era DESC LIMIT 1` finds it without reading the others.
    Column("era", BigInteger, primary_key=True, autoincrement=False, server_default="0"),
    required("writes", BigInteger, "0"),
    required("head", BigInteger, "0"),
    required("schema_revision", BigInteger, "0"),
    # The `next` of the latest gap, or 0.
    required("epoch", BigInteger, "0"),
    # The server that last checked the log: see `inorder.check_log` in migration 0006.
    Column("mark", Text),
    Column("origin", Text),
    Column("timeline", Text),
    now("alive_at"),
    now("last_logged_at"),
    # The latest positions after which the database's clock went backwards.
    required("clock_steps", ARRAY(BigInteger), "{}"),
    # Tells this log from that of a deleted tenant with the same id.
    now("created_at"),
    # Always null. A node of release 0.1 is refused when it writes here.
    Column("logged_at", Time),
)

# No event has a position above `after` and below `next`.
gaps = Table(
    "gaps",
    metadata,
    key("tenant"),
    key("next", BigInteger),
    required("after", BigInteger),
    now("at"),
    required("cause", Text),
)

streams = Table(
    "streams",
    metadata,
    key("tenant"),
    key("name"),
    # A stream's last sequence is that of its last event. This one counts once all are pruned.
    required("sequence", BigInteger),
)

events = Table(
    "events",
    metadata,
    key("tenant"),
    key("position", BigInteger),
    required("sequence", BigInteger),
    required("timestamp", Time),
    # Decreases only at `logs.clock_steps`, so a time can be found by bisection.
    required("logged_at", Time),
    required("id", Name),
    required("stream", Name),
    required("type", Name),
    Column("key", Text),
    Column("attributes", JSONB),
    required("data", LargeBinary),
    required("erased", Boolean, "false"),
    UniqueConstraint("tenant", "id", name="events_id"),
    UniqueConstraint("tenant", "stream", "sequence", name="events_sequence"),
    Index("events_kind", "tenant", "stream", "type", "position"),
    Index("events_type", "tenant", text("lower(type)"), text('("position" + 0)')),
    # By hash, because a key can be longer than an index entry.
    Index(
        "events_key",
        "tenant",
        text("hashtextextended(key, 0::bigint)"),
        text('("position" + 0)'),
        postgresql_where=text("key IS NOT NULL"),
    ),
)

# The types that have been published in any stream, in each of their spellings.
types = Table("types", metadata, key("tenant"), key("type"))

erasures = Table(
    "erasures",
    metadata,
    key("tenant"),
    key("id"),
    # Null for an erasure by key. The key itself is not recorded.
    Column("event_id", Name),
    required("erased", BigInteger),
    required("forced", Boolean),
    required("actor", Text),
    now("at"),
)

event_types = Table(
    "event_types",
    metadata,
    key("tenant"),
    key("stream"),
    key("type"),
    Column("description", Text),
    # Bytes, because jsonb would round numbers and refuse \u0000.
    Column("example", LargeBinary),
    Column("schema", LargeBinary),
    # True once an append has made sure that `streams` and `types` have this entry's names.
    required("published", Boolean, "false"),
    Index("event_types_type", "tenant", text("lower(type)"), "stream"),
    Index(
        "event_types_schemas",
        "tenant",
        "stream",
        text("lower(type)"),
        postgresql_where=text("schema IS NOT NULL"),
    ),
)


def _published_from_sql() -> list[Column[Any]]:
    return [
        required("id", Name),
        required("stream", Name),
        required("type", Name),
        Column("key", Text),
        required("data", LargeBinary),
        now("timestamp"),
    ]


outbox = Table(
    "outbox",
    metadata,
    key("tenant"),
    key("number", BigInteger, Identity()),
    *_published_from_sql(),
)

rejected_events = Table(
    "rejected_events",
    metadata,
    key("tenant"),
    key("number", BigInteger),
    *_published_from_sql(),
    required("code", Text),
    required("detail", Text),
    now("rejected_at"),
)


def of_log(columns: str) -> str:
    """A query for columns of the tenant `$1`'s row in `logs`, which stays quick under an old
    snapshot."""
    return f"SELECT {columns} FROM inorder.logs WHERE tenant = $1 ORDER BY era DESC LIMIT 1"


HEAD = f"({of_log('head')})"

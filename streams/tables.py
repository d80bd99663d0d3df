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
)
from sqlalchemy.dialects.postgresql import JSONB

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
    Column("pruned_logged_at", Time),
    now("created_at"),
)

# The counter that gives out positions. Its row lock, held until commit, orders a tenant's log.
logs = Table(
    "logs",
    metadata,
    tenant_key(),
    required("head", BigInteger, "0"),
    now("logged_at"),
    required("schema_revision", BigInteger, "0"),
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
    required("sequence", BigInteger),
)

events = Table(
    "events",
    metadata,
    key("tenant"),
    key("position", BigInteger),
    required("sequence", BigInteger),
    required("timestamp", Time),
    # Never decreases along the log, so a time can be found by bisection.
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

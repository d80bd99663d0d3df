"""The tables of API keys, stored responses, sign-in links and ended sessions."""

from sqlalchemy import (
    Boolean,
    Column,
    Index,
    Integer,
    LargeBinary,
    Table,
    Text,
    text,
)
from sqlalchemy.dialects.postgresql import ARRAY

from streams.tables import Name, Time, key, metadata, now, required, tenant_key
from systems.model.tables import belongs_to

keys = Table(
    "keys",
    metadata,
    tenant_key(),
    key("id"),
    required("name", Text),
    required("scopes", ARRAY(Text)),
    Column("system_id", Name),
    required("hash", LargeBinary),
    now("created_at"),
    belongs_to("systems", "system_id"),
    # The one look-up that comes before the tenant is known.
    Index("keys_by_hash", "hash"),
)

idempotency = Table(
    "idempotency",
    metadata,
    key("tenant"),
    key("caller"),
    key("key"),
    required("request_hash", LargeBinary),
    required("status", Integer),
    required("sealed", Text),
    now("created_at"),
    Index("idempotency_age", "created_at"),
)

# No foreign key: deleting a system and creating it again must not reset the limit on emails.
links = Table(
    "links",
    metadata,
    key("tenant"),
    key("hash", LargeBinary),
    required("id", Name),
    required("system_id", Name),
    # The system's owner when the link was made.
    required("owner_email", Text),
    required("emailed", Boolean),
    required("used", Boolean, "false"),
    now("created_at"),
    # Once the link is used, this is when its session ends.
    required("expires_at", Time),
    Index("links_system", "tenant", "system_id"),
    Index("links_emailed", "tenant", "created_at", postgresql_where=text("emailed")),
    Index("links_expiry", "expires_at"),
)

ended_sessions = Table(
    "ended_sessions",
    metadata,
    key("tenant"),
    key("hash", LargeBinary),
    required("expires_at", Time),
    Index("ended_sessions_expiry", "expires_at"),
)

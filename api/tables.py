"""The tables of API keys and stored answers."""

from sqlalchemy import Column, Index, Integer, LargeBinary, Table, Text, UniqueConstraint
from sqlalchemy.dialects.postgresql import ARRAY

from streams.tables import Name, key, metadata, now, required, tenant_key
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
    UniqueConstraint("hash", name="keys_hash"),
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

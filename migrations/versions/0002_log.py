"""Adds what gaps, erasure, limits and the topic index need. Nodes of 0.1 keep running."""

from alembic import op

revision = "0002"
down_revision = "0001"

# `migrations.runner` builds these first, without blocking writes.
# `streams.reading.matching` explains the `+ 0`.
INDEXES = {
    "events_type": "inorder.events (tenant, lower(type), (position + 0))",
    "events_key": (
        "inorder.events (tenant, hashtextextended(key, 0), (position + 0)) WHERE key IS NOT NULL"
    ),
    "event_types_type": "inorder.event_types (tenant, lower(type), stream)",
    "event_types_schemas": (
        "inorder.event_types (tenant, stream, lower(type)) WHERE schema IS NOT NULL"
    ),
}

STATEMENTS = """
CREATE TABLE inorder.gaps (
    tenant TEXT COLLATE "C" NOT NULL,
    next BIGINT NOT NULL,
    after BIGINT NOT NULL,
    at TIMESTAMPTZ DEFAULT now() NOT NULL,
    cause TEXT NOT NULL,
    PRIMARY KEY (tenant, next)
);

CREATE TABLE inorder.erasures (
    tenant TEXT COLLATE "C" NOT NULL,
    id TEXT COLLATE "C" NOT NULL,
    event_id TEXT COLLATE "C",
    erased BIGINT NOT NULL,
    forced BOOLEAN NOT NULL,
    actor TEXT NOT NULL,
    at TIMESTAMPTZ DEFAULT now() NOT NULL,
    PRIMARY KEY (tenant, id)
);

CREATE TABLE inorder.types (
    tenant TEXT COLLATE "C" NOT NULL,
    type TEXT COLLATE "C" NOT NULL,
    PRIMARY KEY (tenant, type)
);

-- In the order in which a publish takes them, so that the two cannot deadlock.
LOCK TABLE inorder.tenants, inorder.logs, inorder.events;

ALTER TABLE inorder.tenants
    ADD COLUMN max_events_per_second INTEGER,
    ADD COLUMN max_systems INTEGER,
    ADD COLUMN deleted_at TIMESTAMPTZ;

ALTER TABLE inorder.events ADD COLUMN erased BOOLEAN DEFAULT 'false' NOT NULL
"""


def upgrade() -> None:
    for statement in STATEMENTS.split(";\n\n"):
        op.get_bind().exec_driver_sql(statement)

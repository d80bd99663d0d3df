"""Sign-in links for the owners of systems, and sessions that end on the server."""

from alembic import op

revision = "0005"
down_revision = "0004"

STATEMENTS = """
CREATE INDEX keys_by_hash ON inorder.keys (hash);

ALTER TABLE inorder.keys DROP CONSTRAINT keys_hash;

CREATE TABLE inorder.links (
    tenant TEXT COLLATE "C" NOT NULL,
    hash BYTEA NOT NULL,
    id TEXT COLLATE "C" NOT NULL,
    system_id TEXT COLLATE "C" NOT NULL,
    owner_email TEXT NOT NULL,
    emailed BOOLEAN NOT NULL,
    used BOOLEAN DEFAULT 'false' NOT NULL,
    created_at TIMESTAMPTZ DEFAULT now() NOT NULL,
    expires_at TIMESTAMPTZ NOT NULL,
    PRIMARY KEY (tenant, hash)
);

CREATE INDEX links_system ON inorder.links (tenant, system_id);

CREATE INDEX links_emailed ON inorder.links (tenant, created_at) WHERE emailed;

CREATE INDEX links_expiry ON inorder.links (expires_at);

CREATE TABLE inorder.ended_sessions (
    tenant TEXT COLLATE "C" NOT NULL,
    hash BYTEA NOT NULL,
    expires_at TIMESTAMPTZ NOT NULL,
    PRIMARY KEY (tenant, hash)
);

CREATE INDEX ended_sessions_expiry ON inorder.ended_sessions (expires_at)
"""


def upgrade() -> None:
    for statement in STATEMENTS.split(";\n\n"):
        op.get_bind().exec_driver_sql(statement)

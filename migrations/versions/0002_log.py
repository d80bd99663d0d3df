"""Gaps and erasure."""

from alembic import op

revision = "0002"
down_revision = "0001"

STATEMENTS = """
CREATE TABLE inorder.gaps (
    tenant TEXT COLLATE "C" NOT NULL,
    next BIGINT NOT NULL,
    after BIGINT NOT NULL,
    at TIMESTAMPTZ DEFAULT now() NOT NULL,
    cause TEXT NOT NULL,
    PRIMARY KEY (tenant, next)
);

ALTER TABLE inorder.events ADD COLUMN erased BOOLEAN DEFAULT 'false' NOT NULL
"""


def upgrade() -> None:
    for statement in STATEMENTS.split(";\n\n"):
        op.get_bind().exec_driver_sql(statement)

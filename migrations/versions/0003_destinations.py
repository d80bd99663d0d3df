"""Destinations and alert channels."""

from alembic import op

revision = "0003"
down_revision = "0002"

STATEMENTS = """
ALTER TABLE inorder.webhooks ADD COLUMN security JSONB DEFAULT '{}' NOT NULL;

ALTER TABLE inorder.alerts
    ADD COLUMN recipient TEXT DEFAULT 'owner' NOT NULL,
    ADD COLUMN prepared BOOLEAN DEFAULT 'true' NOT NULL,
    ADD COLUMN claim TEXT,
    ADD COLUMN claimed_until TIMESTAMPTZ;

CREATE TABLE inorder.alert_allowances (
    tenant TEXT COLLATE "C" NOT NULL,
    subject TEXT COLLATE "C" NOT NULL,
    used FLOAT DEFAULT '0' NOT NULL,
    used_at TIMESTAMPTZ DEFAULT now() NOT NULL,
    PRIMARY KEY (tenant, subject),
    FOREIGN KEY(tenant) REFERENCES inorder.tenants (id) ON DELETE CASCADE
)
"""


def upgrade() -> None:
    for statement in STATEMENTS.split(";\n\n"):
        op.get_bind().exec_driver_sql(statement)

"""Destinations and alert channels."""

from alembic import op

revision = "0003"
down_revision = "0002"

STATEMENTS = """
ALTER TABLE inorder.webhooks ADD COLUMN security JSONB DEFAULT '{}' NOT NULL
"""


def upgrade() -> None:
    for statement in STATEMENTS.split(";\n\n"):
        op.get_bind().exec_driver_sql(statement)

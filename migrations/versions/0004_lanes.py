"""Lanes, scopes and smaller attempts."""

from alembic import op

revision = "0004"
down_revision = "0003"

STATEMENTS = """
ALTER TABLE inorder.systems ADD COLUMN scope JSONB
"""


def upgrade() -> None:
    for statement in STATEMENTS.split(";\n\n"):
        op.get_bind().exec_driver_sql(statement)

"""Links and sessions for the owners of systems."""

from alembic import op

revision = "0005"
down_revision = "0004"

STATEMENTS = """
SELECT
"""


def upgrade() -> None:
    for statement in STATEMENTS.split(";\n\n"):
        op.get_bind().exec_driver_sql(statement)

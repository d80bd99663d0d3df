"""Alembic's entry point. `inorder.schema` hands it a connection that holds the migration lock."""

from alembic import context

context.configure(
    connection=context.config.attributes["connection"], version_table_schema="inorder"
)
with context.begin_transaction():
    context.run_migrations()

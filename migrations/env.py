"""Alembic's entry point. `migrations.runner` gives it a connection with the migration lock."""

from alembic import context

context.configure(
    connection=context.config.attributes["connection"], version_table_schema="inorder"
)
with context.begin_transaction():
    context.run_migrations()

"""Checks the database at start-up, and brings its schema up to date."""

from pathlib import Path

import asyncpg

import migrations
from base.errors import StartupError
from base.postgres.database import Address
from base.postgres.hosts import describe

OLDEST_POSTGRES = 15

_FOLDER = Path(migrations.__file__).parent


def known_revisions() -> list[str]:
    """Oldest first. A migration's file name begins with its revision."""
    return sorted(path.name[:4] for path in (_FOLDER / "versions").glob("[0-9]*.py"))


async def current_revision(address: Address) -> str | None:
    connection = await address.connect()
    try:
        if (major := connection.get_server_version().major) < OLDEST_POSTGRES:
            raise StartupError(f"PostgreSQL {major} is too old. Use {OLDEST_POSTGRES} or later.")
        if (encoding := await connection.fetchval("SHOW server_encoding")) != "UTF8":
            raise StartupError(f"The database's encoding is {encoding}. Create one in UTF8.")
        if not await connection.fetchval("SELECT to_regclass('inorder.alembic_version')::text"):
            return None
        revision: str | None = await connection.fetchval("TABLE inorder.alembic_version")
    finally:
        await connection.close()
    if revision and revision not in known_revisions():
        raise StartupError(
            f"The database's schema ({revision}) is newer than this Inorder knows "
            f"({known_revisions()[-1]}). Upgrade Inorder."
        )
    return revision


async def ensure_schema(address: Address, *, migrate: bool) -> bool:
    """Returns whether there was anything to migrate."""
    try:
        if await current_revision(address) == known_revisions()[-1]:
            return False
        if not migrate:
            raise StartupError("The database's schema is not up to date. Run `inorder migrate`.")
        await upgrade(address)
    except (OSError, asyncpg.PostgresError) as error:
        raise StartupError(f"Cannot prepare the database: {describe(error)}.") from None
    return True


async def upgrade(address: Address, revision: str = "head") -> None:
    # Imported here, because Alembic is slow to load and most starts do not need it.
    from migrations.runner import migrate

    current = await current_revision(address)
    try:
        await migrate(address, current, revision)
    except asyncpg.PostgresError as error:
        raise StartupError(f"Cannot migrate the database: {describe(error)}.") from None

"""Reaches the database at start-up, and brings its schema up to date."""

import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import asyncpg

import migrations
from base.errors import StartupError
from base.postgres.database import Address, describe

OLDEST_POSTGRES = 15

_FOLDER = Path(migrations.__file__).parent
# Transaction-scoped, so that it holds behind a pooler.
_LOCK = "SELECT pg_advisory_xact_lock(hashtext('inorder.migrate'))"


def known_revisions() -> list[str]:
    """Oldest first. A migration's file name begins with its revision."""
    return sorted(path.name[:4] for path in (_FOLDER / "versions").glob("[0-9]*.py"))


async def reach(url: str, timeout: float, setting: str = "INORDER_DATABASE_URL") -> Address:
    try:
        return await Address(url, timeout).probed()
    except (OSError, asyncpg.PostgresError, asyncpg.ConnectionDoesNotExistError) as error:
        raise StartupError(f"Cannot reach the database of {setting}: {describe(error)}.") from None
    except Exception:  # The parser's message could quote the password.
        raise StartupError(
            f"{setting} is not a usable libpq URL. Check its port and options, and "
            "percent-encode special characters in the password."
        ) from None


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
    from alembic import command
    from alembic.config import Config

    def run(connection: Any) -> None:
        connection.exec_driver_sql("SET LOCAL statement_timeout = 0")
        connection.exec_driver_sql(_LOCK)
        # Asked first, because even IF NOT EXISTS needs the right to create schemas.
        if not connection.exec_driver_sql("SELECT to_regnamespace('inorder')::text").scalar():
            connection.exec_driver_sql("CREATE SCHEMA inorder")
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(_FOLDER).replace("%", "%%"))
        command.upgrade(config, revision)

    await with_sqlalchemy(address, run)


async def with_sqlalchemy(address: Address, function: Any) -> Any:
    """Calls `function` with a synchronous SQLAlchemy connection, in one transaction."""
    from sqlalchemy import NullPool
    from sqlalchemy.exc import DBAPIError
    from sqlalchemy.ext.asyncio import create_async_engine

    # asyncpg gets the URL as it is: SQLAlchemy's own parser refuses libpq's options.
    engine = create_async_engine(
        "postgresql+asyncpg://",
        poolclass=NullPool,
        connect_args={
            "async_creator_fn": lambda **_: replace(address, timeout=86400).connect(),
            # Behind a pooler, numbered names would collide with other clients'.
            "prepared_statement_name_func": lambda: f"inorder_{uuid.uuid4().hex}",
        },
    )
    try:
        async with engine.begin() as connection:
            return await connection.run_sync(function)
    except DBAPIError as error:
        cause = describe(error.orig or error).rpartition(">: ")[2]
        raise StartupError(f"Cannot migrate the database: {cause}.") from None
    finally:
        await engine.dispose()

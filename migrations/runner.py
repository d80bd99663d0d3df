"""Applies migrations while nodes keep publishing.

Each migration has a transaction of its own, and gives way when it cannot get a lock at once,
because everything else would queue behind it. A migration's `INDEXES`, by name, are built before
it and block no writes.
"""

import asyncio
import logging
import uuid
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import asyncpg
from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory
from sqlalchemy import NullPool
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import create_async_engine

from base.postgres.database import Address, Connection
from migrations import distribution

log = logging.getLogger("inorder")

T = TypeVar("T")

_FOLDER = Path(__file__).parent
_PATIENCE_SECONDS = 86400
_LOCK_TIMEOUT = "200ms"
_RETRY_SECONDS = 1
# Everything is scoped to a transaction, so that it holds behind a pooler.
_SETTINGS = f"""
SELECT set_config('statement_timeout', '0', true),
       set_config('lock_timeout', '{_LOCK_TIMEOUT}', true),
       set_config('idle_in_transaction_session_timeout', '0', true),
       set_config('enable_seqscan', 'on', true)
"""
# A session that waited for this lock would keep a snapshot, and an index build waits for those.
_TURN = "SELECT pg_try_advisory_xact_lock(hashtext('inorder.migrate'))"
_VALID = "SELECT indisvalid FROM pg_index WHERE indexrelid = to_regclass('inorder.' || $1)"
_LOCK_CONFLICTS = ("55P03", "40P01")


class _NotMyTurn(Exception):
    pass


async def migrate(address: Address, current: str | None, target: str) -> None:
    """Safe on several nodes at once, and safe to repeat after an interruption."""
    address = replace(address, timeout=_PATIENCE_SECONDS)
    scripts = list(ScriptDirectory(str(_FOLDER)).iterate_revisions(target, current))[::-1]
    if current is None:
        # Nobody can be using a schema that does not exist yet.
        await change_schema(address, "The set-up", partial(_apply, scripts))
        return
    for script in scripts:
        name = f"Migration {script.revision}"
        log.info("%s begins", name)
        if indexes := getattr(script.module, "INDEXES", None):
            await _patiently(name, partial(_build_indexes, address, indexes))
        await change_schema(address, name, partial(_apply, [script]))


async def change_schema(address: Address, name: str, change: Callable[[Any], T]) -> T:
    """Calls `change` as `with_sqlalchemy` does, when no other node is changing the schema."""

    def in_turn(connection: Any) -> T:
        connection.exec_driver_sql(_SETTINGS)
        if not connection.exec_driver_sql(_TURN).scalar():
            raise _NotMyTurn
        return change(connection)

    address = replace(address, timeout=_PATIENCE_SECONDS)
    result: T = await _patiently(name, partial(with_sqlalchemy, address, in_turn))
    return result


async def _patiently(name: str, step: Callable[[], Awaitable[T]]) -> T:
    tries = 0
    while True:
        try:
            return await step()
        except _NotMyTurn:
            cause = "another node is migrating"
        except asyncpg.PostgresError as error:
            if getattr(error, "sqlstate", None) not in _LOCK_CONFLICTS:
                raise
            cause = "another session holds a lock that it needs (see pg_stat_activity)"
        if tries % 30 == 3:
            log.warning("%s is waiting, because %s", name, cause)
        tries += 1
        await asyncio.sleep(_RETRY_SECONDS)


def _apply(scripts: list[Any], connection: Any) -> None:
    run = connection.exec_driver_sql
    if distributed := distribution.is_distributed(connection):
        distribution.allow_changes(connection)
    # Asked first, because even IF NOT EXISTS needs the right to create schemas.
    if not run("SELECT to_regnamespace('inorder')::text").scalar():
        run("CREATE SCHEMA inorder")
    versioned = run("SELECT to_regclass('inorder.alembic_version')::text").scalar()
    done = versioned and run("TABLE inorder.alembic_version").scalar()
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_FOLDER).replace("%", "%%"))
    for script in scripts:
        if not done or script.revision > done:
            for name, definition in getattr(script.module, "INDEXES", {}).items():
                if not run(_VALID, (name,)).scalar():
                    run(f"CREATE INDEX {name} ON {definition}")
            command.upgrade(config, script.revision)
            if distributed:
                distribution.distribute_rest(connection)


async def _build_indexes(address: Address, indexes: dict[str, str]) -> None:
    """A concurrent build cannot run in a transaction, so a second connection holds the turn."""
    turn = await address.connect()
    try:
        await turn.execute(f"BEGIN ISOLATION LEVEL READ COMMITTED; {_SETTINGS}")
        if not await turn.fetchval(_TURN):
            raise _NotMyTurn
        await turn.execute("SELECT")  # Closes the last portal, and so frees its snapshot.
        builder = await address.connect()
        try:
            if not address.pooled:
                await builder.execute("SET statement_timeout = 0; SET lock_timeout = 0")
            for name, definition in indexes.items():
                await _build_index(builder, name, definition)
        finally:
            builder.terminate()
        await turn.execute("COMMIT")
    finally:
        turn.terminate()


async def _build_index(connection: Connection, name: str, definition: str) -> None:
    if await connection.fetchval(_VALID, name):
        return
    log.info("Building the index %s, which waits for transactions that are open now", name)
    # An interrupted build leaves an invalid index behind.
    await connection.execute(f"DROP INDEX CONCURRENTLY IF EXISTS inorder.{name}")
    await connection.execute(f"CREATE INDEX CONCURRENTLY {name} ON {definition}")


async def with_sqlalchemy(address: Address, function: Any) -> Any:
    """Calls `function` with a synchronous SQLAlchemy connection, in one transaction."""
    # asyncpg gets the URL as it is, because SQLAlchemy's own parser refuses libpq's options.
    engine = create_async_engine(
        "postgresql+asyncpg://",
        poolclass=NullPool,
        isolation_level="READ COMMITTED",
        connect_args={
            "async_creator_fn": lambda **_: address.connect(),
            # Behind a pooler, numbered names would collide with other clients'.
            "prepared_statement_name_func": lambda: f"inorder_{uuid.uuid4().hex}",
        },
    )
    try:
        async with engine.begin() as connection:
            return await connection.run_sync(function)
    except DBAPIError as error:
        raise (error.orig and error.orig.__cause__) or error from None
    finally:
        await engine.dispose()

"""`inorder distribute`: shards the database by tenant over a Citus cluster."""

import asyncio
from functools import partial
from typing import Any

import asyncpg

from base.errors import StartupError
from base.postgres.connecting import reach
from base.postgres.database import Address, Database
from base.postgres.hosts import describe
from base.postgres.shards import HAS_CITUS
from inorder.server.schema import ensure_schema
from inorder.server.settings import Settings
from migrations import distribution
from migrations.runner import change_schema

OLDEST_CITUS = 12

_NO_CITUS = (
    "Citus is not installed on this PostgreSQL, so nothing was changed. Install it on every node "
    "from Citus's own packages, add it to `shared_preload_libraries`, and run `CREATE EXTENSION "
    "citus`."
)
_NO_EXTENSION = (
    "This database does not have the Citus extension, so nothing was changed. Add `citus` to "
    "`shared_preload_libraries`, and run `CREATE EXTENSION citus` in it on every node."
)
_AVAILABLE = "SELECT EXISTS (SELECT FROM pg_available_extensions WHERE name = 'citus')"
_VERSION = "SELECT extversion FROM pg_extension WHERE extname = 'citus'"
# With no nodes at all, Citus keeps the shards on this server.
_NO_PLACE = "SELECT NOT bool_or(shouldhaveshards AND isactive) FROM pg_dist_node"
_SPREAD = """
SELECT count(*), count(DISTINCT groupid) FROM pg_dist_shard JOIN pg_dist_placement USING (shardid)
WHERE logicalrelid = 'inorder.tenants'::regclass
"""
# A log that has lost its tail gets its gap now, while it is still on the server that can tell.
_CHECK_LOGS = "SELECT inorder.check_log(tenant, $1) FROM inorder.logs"
_FORGET_SERVER = "UPDATE inorder.logs SET mark = NULL, origin = NULL, timeline = NULL"


def distribute(settings: Settings, shards: int | None) -> str:
    """Returns what to tell the operator."""
    url = settings.database_direct_url or settings.database_url
    if url is None:
        raise StartupError(
            "The embedded PostgreSQL does not have Citus. Set INORDER_DATABASE_URL to the "
            "coordinator of a Citus cluster."
        )

    async def run() -> str:
        address = await reach(url.get_secret_value(), settings.database_timeout_seconds)
        return await distribute_database(address, shards, lossless=settings.lossless_failover)

    return asyncio.run(run())


async def distribute_database(address: Address, shards: int | None, *, lossless: bool) -> str:
    """All or nothing. Nodes may be running, and wait while the rows are copied."""
    db = Database(address, 1)
    try:
        await _require_citus(db)
        await ensure_schema(address, migrate=True)
        tables = await change_schema(address, "Distributing", partial(_shard, shards, lossless))
        count, where = await spread(db)
        if tables:
            # From here on, a failover of its new node gives a log a gap.
            for (tenant,) in await db.all("SELECT tenant FROM inorder.logs"):
                await db.run("SELECT inorder.check_log($1, $2)", tenant, lossless)
    except (OSError, asyncpg.PostgresError) as error:
        raise StartupError(f"Cannot distribute the database: {describe(error)}.") from None
    finally:
        await db.close()
    if shards not in (None, count):
        raise StartupError(f"The database is already distributed, in {where}. Omit --shards.")
    if not tables:
        return f"The database is already distributed by tenant, in {where}."
    return f"Distributed {len(tables)} table{'s' * (len(tables) != 1)} by tenant, in {where}."


async def spread(db: Database) -> tuple[int, str]:
    """The number of shards, and the same in words with the number of their nodes."""
    [(count, nodes)] = await db.all(_SPREAD)
    return count, f"{count} shard{'s' * (count != 1)} on {nodes} node{'s' * (nodes != 1)}"


async def citus_version(db: Database) -> str:
    return str(await db.value(_VERSION)).partition("-")[0]


async def _require_citus(db: Database) -> None:
    if not await db.value(HAS_CITUS):
        raise StartupError(_NO_EXTENSION if await db.value(_AVAILABLE) else _NO_CITUS)
    version = await citus_version(db)
    if int(version.partition(".")[0]) < OLDEST_CITUS:
        raise StartupError(f"Citus {version} is too old. Use {OLDEST_CITUS} or later.")
    if not await db.value("SELECT citus_is_coordinator() OR NOT EXISTS (TABLE pg_dist_node)"):
        raise StartupError("This is a Citus worker. Set INORDER_DATABASE_URL to the coordinator.")
    if await db.value(_NO_PLACE):
        raise StartupError("The Citus cluster has no workers. Add them with `citus_add_node`.")


def _shard(shards: int | None, lossless: bool, connection: Any) -> list[str]:
    run = connection.exec_driver_sql
    distribution.allow_changes(connection)
    if not distribution.is_distributed(connection):
        tables = ", ".join(f'inorder."{row[0]}"' for row in run(distribution.UNDISTRIBUTED_TABLES))
        run(f"LOCK TABLE {tables}")
        run(_CHECK_LOGS, (lossless,))
        run(_FORGET_SERVER)
        if shards:
            run(f"SET LOCAL citus.shard_count = {shards:d}")
    return distribution.distribute_rest(connection)

"""Copies the rows of the schema `inorder` out of a database and into one."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import replace
from graphlib import TopologicalSorter
from typing import BinaryIO, cast
from zipfile import ZipFile

import asyncpg

from base.errors import Conflict, StartupError
from base.postgres.database import Address, Connection
from base.postgres.hosts import describe
from base.postgres.shards import HAS_CITUS, IS_DISTRIBUTED
from inorder.backup.archive import FORMAT, Manifest, StoredTable

_PATIENCE_SECONDS = 7 * 86400
# SET LOCAL, because a pooler shares sessions. The formats are ones that every server reads back
# exactly. Under its own name the session is no node's, so the lock watch leaves it alone. On
# Citus, one connection to each node gives one snapshot of it, and so of each of its tenants.
_SETTINGS = """
SET LOCAL application_name = 'inorder backup';
SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0;
SET LOCAL idle_in_transaction_session_timeout = 0;
SET LOCAL enable_seqscan = on; SET LOCAL row_security = off;
SET LOCAL DateStyle = ISO; SET LOCAL IntervalStyle = postgres; SET LOCAL extra_float_digits = 3;
SET LOCAL citus.multi_shard_modify_mode = sequential; SET LOCAL citus.override_table_visibility = on
"""
_TABLES = """
SELECT relname,
    ARRAY(SELECT attname::text FROM pg_attribute
          WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
          ORDER BY attnum),
    ARRAY(SELECT parent.relname::text FROM pg_constraint JOIN pg_class parent
              ON parent.oid = confrelid
          WHERE conrelid = c.oid AND confrelid <> c.oid)
FROM pg_class c
WHERE relnamespace = 'inorder'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition
    AND relname <> 'alembic_version'
ORDER BY relname
"""
_SEQUENCES = """
SELECT sequencename, last_value FROM pg_sequences
WHERE schemaname = 'inorder' AND last_value IS NOT NULL
"""
_PLACEMENTS = "SELECT placementid FROM pg_dist_placement ORDER BY 1"
# Every node sets the key's check value when it starts. SQL can publish without a node.
_USED = """
SELECT EXISTS (SELECT 1 FROM inorder.installation WHERE secret_key_check IS NOT NULL)
    OR EXISTS (SELECT 1 FROM inorder.events) OR EXISTS (SELECT 1 FROM inorder.outbox)
    OR EXISTS (SELECT 1 FROM inorder.systems)
"""
NOT_EMPTY = (
    "The database is already in use by Inorder, so nothing was restored. Restore into an empty "
    "database, or into a new folder with --data-dir."
)


async def copy_out(address: Address, archive: ZipFile) -> Manifest:
    """Reads one snapshot, and takes no lock that a node waits for."""
    async with _connected(address, "back up") as connection:
        # Locked before the snapshot begins, because a table that is rewritten later seems empty.
        async with connection.transaction():
            await connection.execute(_SETTINGS)
            names = _listed(table.name for table in await _tables(connection))
        placements = await _placements(connection)
        await connection.execute(
            f"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {_SETTINGS}; "
            f"LOCK TABLE {names} IN ACCESS SHARE MODE"
        )
        manifest = Manifest(
            FORMAT,
            await connection.fetchval("TABLE inorder.alembic_version"),
            await connection.fetchval("SELECT now()"),
            await connection.fetchval("SELECT secret_key_check FROM inorder.installation"),
            await _tables(connection),
            {},
        )
        for table in manifest.tables:
            await _copy_table_out(connection, table, archive)
        # Last, because a node's snapshot begins only when that node is first read.
        manifest.sequences.update((row[0], row[1]) for row in await connection.fetch(_SEQUENCES))
        await connection.execute("COMMIT")
        if await _placements(connection) != placements:
            raise StartupError("Citus moved shards meanwhile, so there is no backup. Try again.")
    return manifest


async def is_sharded(address: Address) -> bool:
    async with _connected(address, "restore") as connection:
        return await _placements(connection) is not None


async def _placements(connection: Connection) -> list[int] | None:
    if not (await connection.fetchval(HAS_CITUS) and await connection.fetchval(IS_DISTRIBUTED)):
        return None
    return [row[0] for row in await connection.fetch(_PLACEMENTS)]


async def is_used(address: Address) -> bool:
    async with _connected(address, "restore") as connection:
        return bool(await connection.fetchval(_USED))


async def copy_in(address: Address, archive: ZipFile, manifest: Manifest) -> None:
    """Fills the empty tables of the backup's revision, in one transaction."""
    async with _connected(address, "restore") as connection:
        await connection.execute(f"BEGIN ISOLATION LEVEL READ COMMITTED; {_SETTINGS}")
        present = [table.name for table in await _tables(connection)]
        # This locks them, so a node or another restore cannot begin to use them after the check.
        await connection.execute(f"LOCK TABLE {_listed(present)}")
        if await connection.fetchval(_USED):
            raise Conflict(NOT_EMPTY)
        await _set_triggers(connection, present, "DISABLE")
        await connection.execute(f"TRUNCATE {_listed(present)}")
        # Tables that someone else has put into the schema are not created by a migration.
        for table in (each for each in manifest.tables if each.name in present):
            with archive.open(table.member) as rows:
                await connection.copy_to_table(
                    table.name,
                    schema_name="inorder",
                    columns=table.columns,
                    source=cast(BinaryIO, rows),
                )
        await connection.executemany(
            "SELECT setval(to_regclass('inorder.' || quote_ident($1)), $2)",
            manifest.sequences.items(),
        )
        await _set_triggers(connection, present, "ENABLE")
        await connection.execute(f"ANALYZE {_listed(present)}; COMMIT")


async def _copy_table_out(connection: Connection, table: StoredTable, archive: ZipFile) -> None:
    query = f"SELECT {', '.join(map(_quoted, table.columns))} FROM {_listed([table.name])}"
    with archive.open(table.member, "w", force_zip64=True) as member:

        async def write(data: bytes) -> None:
            try:
                member.write(data)
            except OSError as error:  # Or it would be reported as a failure of the database.
                raise StartupError(f"Cannot write the backup: {error.strerror}.") from None

        table.rows = int((await connection.copy_from_query(query, output=write)).split()[-1])


async def _tables(connection: Connection) -> list[StoredTable]:
    rows = await connection.fetch(_TABLES)
    tables = {name: StoredTable(name, columns) for name, columns, _ in rows}
    order = TopologicalSorter({name: parents for name, _, parents in rows}).static_order()
    return [tables[name] for name in order if name in tables]


async def _set_triggers(connection: Connection, names: list[str], verb: str) -> None:
    for name in names:
        await connection.execute(f"ALTER TABLE {_listed([name])} {verb} TRIGGER USER")


@asynccontextmanager
async def _connected(address: Address, verb: str) -> AsyncIterator[Connection]:
    try:
        connection = await replace(address, timeout=_PATIENCE_SECONDS).connect()
        try:
            yield connection
        finally:
            connection.terminate()
    except (OSError, asyncpg.PostgresError, asyncpg.InterfaceError) as error:
        denied = isinstance(error, asyncpg.InsufficientPrivilegeError)
        fix = " Connect as the role that owns the schema `inorder`." if denied else ""
        raise StartupError(f"Cannot {verb} the database: {describe(error)}.{fix}") from None


def _listed(tables: Iterable[str]) -> str:
    return ", ".join(f"inorder.{_quoted(name)}" for name in tables)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'

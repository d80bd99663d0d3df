"""Where a receiver keeps its position: in the database that its handler writes to."""

import os
import sqlite3
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    asynccontextmanager,
    closing,
    contextmanager,
    nullcontext,
)
from typing import Any, NamedTuple, Protocol

from ._sql import execute, execute_async

_CREATE = """
CREATE TABLE IF NOT EXISTS inorder_positions (
    webhook text NOT NULL,
    lane integer NOT NULL,
    position bigint NOT NULL DEFAULT 0,
    signed_at bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (webhook, lane)
)"""
# In PostgreSQL, IF NOT EXISTS alone fails in a race, and for a role that may not create tables.
_CREATE_IN_POSTGRES = f"""
DO $$ BEGIN IF to_regclass('inorder_positions') IS NULL THEN
    PERFORM pg_advisory_xact_lock(hashtext('inorder_positions'));
    {_CREATE};
END IF; END $$"""
_LOCK = """
INSERT INTO inorder_positions (webhook, lane) VALUES (:webhook, :lane)
ON CONFLICT (webhook, lane) DO UPDATE SET lane = excluded.lane
RETURNING position, signed_at"""
_SAVE = """
UPDATE inorder_positions SET position = :position, signed_at = :signed_at
WHERE webhook = :webhook AND lane = :lane"""


class Progress(NamedTuple):
    """The last position handled in one lane, and the newest `webhook-timestamp` seen there."""

    position: int = 0
    signed_at: int = 0


class Store(Protocol):
    def update(self, webhook: str, lane: int, work: Callable[[Progress, Any], Progress]) -> None:
        """In one transaction, locks the lane's progress, calls `work` and saves what it returns.

        `work` gets the progress, which is `Progress()` at first, and the handler's connection.
        If it raises, the transaction must roll back and the error must propagate.
        """


class AsyncStore(Protocol):
    async def update(
        self, webhook: str, lane: int, work: Callable[[Progress, Any], Awaitable[Progress]]
    ) -> None:
        """Does the same as `Store.update`."""


class _TableStore:
    _table_exists = False

    def update(self, webhook: str, lane: int, work: Callable[[Progress, Any], Progress]) -> None:
        try:
            with self._transaction() as db:
                if not self._table_exists:
                    execute(db, self._create_statement(db))
                stored = Progress(*execute(db, _LOCK, webhook=webhook, lane=lane))
                execute(db, _SAVE, webhook=webhook, lane=lane, **work(stored, db)._asdict())
        except Exception:
            self._table_exists = False
            raise
        self._table_exists = True

    def _transaction(self) -> AbstractContextManager[Any]:
        raise NotImplementedError

    def _create_statement(self, db: Any) -> str:
        return _CREATE


class SqliteStore(_TableStore):
    """The handler gets a `sqlite3.Connection` to the file. Requests are handled one at a time."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if os.fspath(path) in ("", ":memory:"):
            raise ValueError("SqliteStore needs a file, because positions must outlive a request.")
        self._path = os.path.abspath(path)
        # Threads queue here, because SQLite's own lock makes them poll.
        self._lock = threading.Lock()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, closing(sqlite3.connect(self._path, timeout=30)) as db, db:
            db.execute("BEGIN IMMEDIATE")
            yield db


class PostgresStore(_TableStore):
    """The handler gets whatever `with connect()` gives.

    With psycopg, pass `pool.connection` or `lambda: psycopg.connect(url)`. With SQLAlchemy, pass
    `engine.begin` or a session factory.
    """

    def __init__(self, connect: Callable[[], AbstractContextManager[Any]]) -> None:
        self._connect = connect

    @contextmanager
    def _transaction(self) -> Iterator[Any]:
        with self._connect() as db, _begin(db):
            yield db

    def _create_statement(self, db: Any) -> str:
        return _CREATE_IN_POSTGRES


class DjangoStore(_TableStore):
    """The handler runs in `transaction.atomic(using)`, on PostgreSQL or SQLite."""

    def __init__(self, using: str = "default") -> None:
        self._using = using

    @contextmanager
    def _transaction(self) -> Iterator[Any]:
        from django.db import connections, transaction  # type: ignore[import-untyped, unused-ignore]

        with transaction.atomic(self._using):
            yield connections[self._using]

    def _create_statement(self, db: Any) -> str:
        return _CREATE_IN_POSTGRES if db.vendor == "postgresql" else _CREATE


class AsyncPostgresStore:
    """The handler gets whatever `async with connect()` gives.

    Pass `pool.acquire` with asyncpg, `pool.connection` with psycopg, and `engine.begin` or a
    session factory with SQLAlchemy.
    """

    def __init__(self, connect: Callable[[], AbstractAsyncContextManager[Any]]) -> None:
        self._connect = connect
        self._table_exists = False

    async def update(
        self, webhook: str, lane: int, work: Callable[[Progress, Any], Awaitable[Progress]]
    ) -> None:
        try:
            async with self._transaction() as db:
                if not self._table_exists:
                    await execute_async(db, _CREATE_IN_POSTGRES)
                stored = Progress(*await execute_async(db, _LOCK, webhook=webhook, lane=lane))
                progress = await work(stored, db)
                await execute_async(db, _SAVE, webhook=webhook, lane=lane, **progress._asdict())
        except Exception:
            self._table_exists = False
            raise
        self._table_exists = True

    @asynccontextmanager
    async def _transaction(self) -> AsyncIterator[Any]:
        async with self._connect() as db, _begin(db):
            yield db


def _begin(db: Any) -> Any:
    """Begins a transaction, so that nothing depends on whether `connect` would commit."""
    if hasattr(db, "in_transaction"):  # SQLAlchemy.
        return nullcontext() if db.in_transaction() else db.begin()
    return db.transaction()

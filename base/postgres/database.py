"""Connections to PostgreSQL. Driver errors that mean "try later" leave here as `Unavailable`."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import asyncpg
import msgspec
from sqlalchemy import ClauseElement
from sqlalchemy.dialects.postgresql.asyncpg import PGDialect_asyncpg

from base.errors import PartlyUnavailable, Unavailable
from base.postgres.failures import is_of_one_node, means_try_later, unavailable
from base.postgres.hosts import HostConnection, Hosts, describe
from base.postgres.slots import NO_TENANT, Slots

Row: TypeAlias = asyncpg.Record
Query: TypeAlias = str | ClauseElement
Connection: TypeAlias = "asyncpg.Connection[asyncpg.Record]"

MAX_BIGINT = 2**63 - 1
# How long a node that has frozen, or has been cut off, keeps its locks. See `lock_watch.py`.
STUCK_SECONDS = 5

_DIALECT = PGDialect_asyncpg()  # type: ignore[no-untyped-call]
# SET LOCAL, because a pooler shares sessions. The last setting has Citus pass later ones on to the
# shards. Plain PostgreSQL accepts it and does nothing with it.
_BEGIN = (
    "BEGIN ISOLATION LEVEL READ COMMITTED; "
    f"SET LOCAL idle_in_transaction_session_timeout = '{STUCK_SECONDS}s'; "
    "SET LOCAL citus.propagate_set_commands = 'local'"
)


@dataclass(frozen=True)
class Address:
    url: str = field(repr=False)
    timeout: float = 10
    # Behind a transaction pooler there are no named statements, session settings or LISTEN.
    pooled: bool = False
    # A copy that `replace` makes shares this, and so knows which host is the good one.
    _hosts: Hosts | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self._hosts is None:
            object.__setattr__(self, "_hosts", Hosts(self.url, self.timeout))

    @property
    def hosts(self) -> Hosts:
        assert self._hosts
        return self._hosts

    async def connect(self) -> HostConnection:
        settings = {"application_name": "inorder"}
        if not self.pooled:
            settings |= {
                "jit": "off",
                # A plan is cached while a table is still tiny, and must hold when it is not.
                "enable_seqscan": "off",
                "default_transaction_isolation": "read committed",
                "statement_timeout": str(int(self.timeout * 1000)),
                # Citus's filter on `pg_class` makes the driver's look-up of a type take a second.
                "citus.override_table_visibility": "off",
                # By default the server keeps a vanished node's connections for over two hours.
                "tcp_keepalives_idle": "30",
                "tcp_keepalives_interval": "10",
                "tcp_keepalives_count": "3",
            }
        connection = await self.hosts.connect(
            self.timeout,
            command_timeout=self.timeout,
            statement_cache_size=0 if self.pooled else 200,
            server_settings=settings,
        )
        await connection.set_type_codec(
            "jsonb",
            schema="pg_catalog",
            format="binary",
            encoder=lambda value: b"\x01" + msgspec.json.encode(value),
            decoder=lambda data: msgspec.json.decode(data[1:]),
        )
        return connection

    async def probed(self) -> "Address":
        """Finds out whether a pooler is in between: it makes up the process id that it reports."""
        connection = await replace(self, pooled=True).connect()
        try:
            pid = await connection.fetchval("SELECT pg_backend_pid()")
            pooled = pid != connection.get_server_pid()
            # A direct session is given its isolation level at the login.
            self.hosts.stricter_isolation &= pooled
            return replace(self, pooled=pooled)
        finally:
            await connection.close()


class Session(ABC):
    """Runs statements: SQLAlchemy Core, or SQL with `$n` parameters on the hot paths."""

    @abstractmethod
    async def _call(self, method: str, *args: Any) -> Any: ...

    @abstractmethod
    def transaction(self) -> AbstractAsyncContextManager["Transaction"]:
        """Begins a transaction, or joins the one that is open."""

    @abstractmethod
    def after_commit(self, callback: Callable[[], None]) -> None: ...

    def of(self, tenant: str) -> Self:
        """This session, with the connections that it takes counted against `tenant`."""
        return self

    async def all(self, query: Query, *args: Any) -> list[Row]:
        rows: list[Row] = await self._call("fetch", *_compiled(query, args))
        return rows

    async def first(self, query: Query, *args: Any) -> Row | None:
        rows = await self.all(query, *args)
        return rows[0] if rows else None

    async def value(self, query: Query, *args: Any) -> Any:
        rows = await self.all(query, *args)
        return rows[0][0] if rows else None

    async def run(self, query: Query, *args: Any) -> None:
        await self.all(query, *args)

    async def each(self, sql: str, arguments: Sequence[Sequence[Any]]) -> list[Row]:
        """Runs a statement once for each set of arguments, in one round trip and one commit."""
        rows: list[Row] = await self._call("fetchmany", sql, arguments)
        return rows


class Database(Session):
    """A pool in which each statement commits by itself.

    It is not asyncpg's pool, which tries to cancel and reuse a connection that has gone silent
    and spends a task on each release. Here a connection in doubt is simply dropped.
    """

    def __init__(self, address: Address, size: int = 10) -> None:
        self.address = address
        self._slots = Slots(size)
        self._idle: list[HostConnection] = []
        self._tenant = NO_TENANT

    def of(self, tenant: str) -> Self:
        view = object.__new__(type(self))  # It shares the slots and the idle connections.
        view.__dict__ = {**self.__dict__, "_tenant": tenant}
        return view

    async def _call(self, method: str, *args: Any) -> Any:
        hosts = self.address.hosts
        if not hosts.stricter_isolation:
            connection = await self._acquire()
            try:
                # Connecting may just have revealed it.
                if not hosts.stricter_isolation:
                    return await self._invoke(connection, method, args)
            except Unavailable as error:
                if not (
                    self.address.pooled and isinstance(error.__cause__, asyncpg.SerializationError)
                ):
                    raise
                hosts.stricter_isolation = True  # Nothing was written, so it can run again.
            finally:
                self._release(connection)
        # Behind a pooler, only a transaction can choose its isolation level.
        async with self.transaction() as transaction:
            return await transaction._call(method, *args)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator["Transaction"]:
        connection = await self._acquire()
        transaction = Transaction(self, connection)
        try:
            await self._invoke(connection, "execute", (_BEGIN,))
            try:
                yield transaction
            except Exception:
                if not connection.is_closed():
                    await self._invoke(connection, "execute", ("ROLLBACK",))
                raise
            await self._invoke(connection, "execute", ("COMMIT",))
        finally:
            self._release(connection)
        for callback in transaction.callbacks:
            callback()

    def after_commit(self, callback: Callable[[], None]) -> None:
        callback()

    async def close(self) -> None:
        idle = self._idle.copy()
        self._idle.clear()
        await asyncio.gather(*(each.close(timeout=1) for each in idle), return_exceptions=True)

    async def _invoke(self, connection: HostConnection, method: str, args: Sequence[Any]) -> Any:
        try:
            return await getattr(connection, method)(*args)
        except asyncio.CancelledError:
            connection.terminate()
            raise
        except Exception as error:
            if not (connection.is_closed() or means_try_later(error)):
                raise
            if is_of_one_node(error) and not connection.is_closed():
                raise PartlyUnavailable(
                    f"A database node is unavailable: {describe(error)}"
                ) from error
            connection.terminate()
            if not isinstance(error, asyncpg.PostgresError):
                # What silenced this one has probably silenced the rest, at a timeout each.
                while self._idle:
                    self._idle.pop().terminate()
            if isinstance(error, asyncpg.ReadOnlySQLTransactionError):
                self.address.hosts.distrust(connection)
            raise unavailable(error, self.address.hosts) from error

    async def _acquire(self) -> HostConnection:
        if not self._slots.try_acquire(self._tenant):
            try:
                async with asyncio.timeout(self.address.timeout):
                    await self._slots.acquire(self._tenant)
            except TimeoutError as error:
                raise unavailable(error, self.address.hosts) from error
        while self._idle:
            connection = self._idle.pop()
            if not connection.is_closed() and self.address.hosts.is_current(connection):
                return connection
            connection.terminate()
        try:
            return await self.address.connect()
        except BaseException as error:
            self._slots.release(self._tenant)
            if isinstance(error, Exception):
                raise unavailable(error, self.address.hosts) from error
            raise

    def _release(self, connection: HostConnection) -> None:
        if connection.is_closed() or connection.is_in_transaction():
            connection.terminate()
        else:
            self._idle.append(connection)
        self._slots.release(self._tenant)


class Transaction(Session):
    def __init__(self, database: Database, connection: HostConnection) -> None:
        self._database = database
        self._connection = connection
        self.callbacks: list[Callable[[], None]] = []

    async def _call(self, method: str, *args: Any) -> Any:
        return await self._database._invoke(self._connection, method, args)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator["Transaction"]:
        yield self

    def after_commit(self, callback: Callable[[], None]) -> None:
        self.callbacks.append(callback)


def _compiled(query: Query, args: Sequence[Any]) -> Sequence[Any]:
    if isinstance(query, str):
        return (query, *args)
    compiled: Any = query.compile(dialect=_DIALECT, compile_kwargs={"render_postcompile": True})
    values = compiled.params
    return (compiled.string, *(values[name] for name in compiled.positiontup))

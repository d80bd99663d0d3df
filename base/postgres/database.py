"""Connections to PostgreSQL. Driver errors that mean "try later" leave here as `Unavailable`."""

import asyncio
import re
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import asyncpg
import msgspec
from sqlalchemy import ClauseElement
from sqlalchemy.dialects.postgresql.asyncpg import PGDialect_asyncpg

from base.errors import Unavailable
from base.postgres.slots import NO_TENANT, Slots

Row: TypeAlias = asyncpg.Record
Query: TypeAlias = str | ClauseElement
Connection: TypeAlias = "asyncpg.Connection[asyncpg.Record]"

MAX_BIGINT = 2**63 - 1
# How long a node that has frozen, or has been cut off, keeps its locks. See also `stuck.py`.
STUCK_SECONDS = 5

_DIALECT = PGDialect_asyncpg()  # type: ignore[no-untyped-call]
# SQLSTATEs of a lost connection, a failover, a refused login, a deadlock or a lack of resources.
_TRY_LATER = ("08", "25006", "25P03", "28", "3D", "40", "53", "55P03", "57", "58")
# Our own timeouts stand in for these. Any that asks for more security is left in, and so refused.
_CLIENT_OPTION = re.compile(
    r"(connect_timeout|keepalives\w*|tcp_user_timeout|fallback_application_name)="
    r"|(gssencmode|channel_binding)=(disable|prefer)$"
)
# SET LOCAL, because a pooler shares sessions.
_BEGIN = (
    "BEGIN ISOLATION LEVEL READ COMMITTED; "
    f"SET LOCAL idle_in_transaction_session_timeout = '{STUCK_SECONDS}s'"
)


@dataclass(frozen=True)
class Address:
    url: str = field(repr=False)
    timeout: float = 10
    # Behind a transaction pooler there are no named statements, session settings or LISTEN.
    pooled: bool = False

    async def connect(self) -> Connection:
        settings = {"application_name": "inorder"}
        if not self.pooled:
            settings |= {
                "jit": "off",
                # A plan is cached while a table is still tiny, and must hold when it is not.
                "enable_seqscan": "off",
                "default_transaction_isolation": "read committed",
                "statement_timeout": str(int(self.timeout * 1000)),
                # By default the server keeps a vanished node's connections for over two hours.
                "tcp_keepalives_idle": "30",
                "tcp_keepalives_interval": "10",
                "tcp_keepalives_count": "3",
            }
        connection = await asyncpg.connect(
            _for_asyncpg(self.url),
            timeout=self.timeout,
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
            return replace(self, pooled=pid != connection.get_server_pid())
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
        self._idle: list[Connection] = []
        self._tenant = NO_TENANT

    def of(self, tenant: str) -> Self:
        view = object.__new__(type(self))  # It shares the slots and the idle connections.
        view.__dict__ = {**self.__dict__, "_tenant": tenant}
        return view

    async def _call(self, method: str, *args: Any) -> Any:
        connection = await self._acquire()
        try:
            return await self._invoke(connection, method, args)
        finally:
            self._release(connection)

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

    async def _invoke(self, connection: Connection, method: str, args: Sequence[Any]) -> Any:
        try:
            return await getattr(connection, method)(*args)
        except asyncio.CancelledError:
            connection.terminate()
            raise
        except Exception as error:
            if not (connection.is_closed() or _means_try_later(error)):
                raise
            connection.terminate()
            if not isinstance(error, asyncpg.PostgresError):
                # What silenced this one has probably silenced the rest, at a timeout each.
                while self._idle:
                    self._idle.pop().terminate()
            raise _unavailable(error) from error

    async def _acquire(self) -> Connection:
        if not self._slots.try_acquire(self._tenant):
            try:
                async with asyncio.timeout(self.address.timeout):
                    await self._slots.acquire(self._tenant)
            except TimeoutError as error:
                raise _unavailable(error) from error
        while self._idle:
            connection = self._idle.pop()
            if not connection.is_closed():
                return connection
        try:
            return await self.address.connect()
        except BaseException as error:
            self._slots.release(self._tenant)
            if isinstance(error, Exception):
                raise _unavailable(error) from error
            raise

    def _release(self, connection: Connection) -> None:
        if connection.is_closed() or connection.is_in_transaction():
            connection.terminate()
        else:
            self._idle.append(connection)
        self._slots.release(self._tenant)


class Transaction(Session):
    def __init__(self, database: Database, connection: Connection) -> None:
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


def _for_asyncpg(url: str) -> str:
    """asyncpg would hand libpq's own options to the server, which refuses them."""
    base, mark, query = url.partition("?")
    kept = [each for each in query.split("&") if not _CLIENT_OPTION.match(each)]
    return base + mark + "&".join(kept)


def _compiled(query: Query, args: Sequence[Any]) -> Sequence[Any]:
    if isinstance(query, str):
        return (query, *args)
    compiled: Any = query.compile(dialect=_DIALECT, compile_kwargs={"render_postcompile": True})
    values = compiled.params
    return (compiled.string, *(values[name] for name in compiled.positiontup))


def _means_try_later(error: Exception) -> bool:
    if isinstance(error, asyncpg.PostgresError):
        return str(getattr(error, "sqlstate", "")).startswith(_TRY_LATER)
    # The driver reports a bad argument, which is our bug, as an InterfaceError and a ValueError.
    lost = (OSError, asyncpg.InterfaceError, asyncpg.InternalClientError)
    return isinstance(error, lost) and not isinstance(error, ValueError)


def describe(error: BaseException) -> str:
    """One line on why the database failed."""
    if isinstance(error, TimeoutError):
        return "no answer in time"
    return (str(error) or type(error).__name__).splitlines()[0]


def _unavailable(error: Exception) -> Unavailable:
    return Unavailable(f"The database is unavailable: {describe(error)}")

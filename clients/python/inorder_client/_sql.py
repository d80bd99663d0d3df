"""Runs a statement on whichever driver the caller uses, and publishes in its transaction."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

from ._calls import new_event_id
from ._json import dumps

_PARAMETER = re.compile(r":([a-z_]+)")
# Cast from text, so that a JSON codec on the connection does not encode the data again.
_PUBLISH = (
    "SELECT inorder.publish(:stream, :type, CAST(CAST(:data AS text) AS json), :id, :key, :tenant)"
)


def publish_in_transaction(
    connection: Any,
    stream: str,
    type: str,
    data: Any,
    *,
    id: str | None = None,
    key: str | None = None,
    tenant: str = "default",
) -> str:
    """Publishes when the caller's transaction commits, and returns the event's id.

    `connection` is a psycopg or Django connection, or a SQLAlchemy connection or session, in
    Inorder's own database.
    """
    id = new_event_id() if id is None else id
    fields = {"stream": stream, "type": type, "id": id, "key": key, "tenant": tenant}
    execute(connection, _PUBLISH, data=dumps(data), **fields)
    return id


async def publish_in_transaction_async(
    connection: Any,
    stream: str,
    type: str,
    data: Any,
    *,
    id: str | None = None,
    key: str | None = None,
    tenant: str = "default",
) -> str:
    """Does the same with asyncpg, or with the async classes of psycopg and SQLAlchemy."""
    id = new_event_id() if id is None else id
    fields = {"stream": stream, "type": type, "id": id, "key": key, "tenant": tenant}
    await execute_async(connection, _PUBLISH, data=dumps(data), **fields)
    return id


def execute(connection: Any, statement: str, **values: Any) -> tuple[Any, ...]:
    """Returns the first row, or an empty tuple. Parameters are written as `:name`."""
    if _is_async(connection):
        raise TypeError("This connection is asynchronous. Use the async function or store.")
    if _comes_from(connection, "sqlalchemy"):
        return _first_row(connection.execute(_text(statement), values))
    if _comes_from(connection, "sqlite3"):
        return _as_tuple(connection.execute(statement, values).fetchone())
    with connection.cursor() as cursor:
        cursor.execute(*_positional(statement, values))
        return _as_tuple(cursor.fetchone()) if cursor.description else ()


async def execute_async(connection: Any, statement: str, **values: Any) -> tuple[Any, ...]:
    if not _is_async(connection):
        raise TypeError("This connection is not asynchronous. Use the blocking function or store.")
    if _comes_from(connection, "sqlalchemy"):
        return _first_row(await connection.execute(_text(statement), values))
    if _comes_from(connection, "asyncpg"):
        numbered = _PARAMETER.sub(lambda name: f"${list(values).index(name[1]) + 1}", statement)
        return _as_tuple(await connection.fetchrow(numbered, *values.values()))
    async with connection.cursor() as cursor:
        await cursor.execute(*_positional(statement, values))
        return _as_tuple(await cursor.fetchone()) if cursor.description else ()


def _comes_from(connection: object, package: str) -> bool:
    """Recognises a driver without importing it, because none of them is a dependency."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(connection).__mro__)


def _is_async(connection: object) -> bool:
    execute = getattr(connection, "execute", None)
    return _comes_from(connection, "asyncpg") or inspect.iscoroutinefunction(execute)


def _text(statement: str) -> Any:
    from sqlalchemy import text

    return text(statement)


def _positional(statement: str, values: Mapping[str, Any]) -> tuple[str, list[Any]]:
    return _PARAMETER.sub("%s", statement), [values[n] for n in _PARAMETER.findall(statement)]


def _first_row(result: Any) -> tuple[Any, ...]:
    return _as_tuple(result.first()) if result.returns_rows else ()


def _as_tuple(row: Any) -> tuple[Any, ...]:
    return tuple(row.values() if isinstance(row, Mapping) else row or ())

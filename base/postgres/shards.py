"""Reads across tenants, and goes on without those whose node is down.

On Citus, a query that names no tenant goes to every node, and fails if one of them does. It is then
limited to the tenants that can be reached, until every node responds again. On plain PostgreSQL
there is nothing to leave out, so the query runs as it is and its failure is raised.
"""

import logging
import re
import time
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import asyncpg
from prometheus_client import Gauge

from base.errors import PartlyUnavailable, Unavailable
from base.postgres.database import Database, Row, Session
from base.postgres.hosts import Hosts

log = logging.getLogger("inorder")

HAS_CITUS = "SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'citus')"
IS_DISTRIBUTED = """
SELECT EXISTS (SELECT FROM pg_dist_partition WHERE logicalrelid = to_regclass('inorder.logs'))
"""

# A tenant's id has no spaces.
_SURVEY = """
SELECT success, result FROM run_command_on_shards(
    'inorder.tenants', $$SELECT coalesce(string_agg(id, ' '), '') FROM %s$$)
"""
_SURVEY_SECONDS = 2
_MARKER = re.compile(r"true /\* reachable (\S+) \*/")

unreachable_shards = Gauge(
    "inorder_database_shards_unreachable", "Citus shards whose tenants this node cannot reach."
)


class Found(list[Row]):
    # False if some tenants were left out.
    complete = True


@dataclass
class _Reach:
    # None while no shard is known to be down.
    tenants: list[str] | None = None
    survey_at: float = float("inf")


_reaches: WeakKeyDictionary[Hosts, _Reach] = WeakKeyDictionary()


def reachable(column: str = "tenant") -> str:
    """The condition that each table needs in a query for `across_tenants`."""
    return f"true /* reachable {column} */"


async def is_distributed(db: Session) -> bool:
    return bool(await db.value(HAS_CITUS) and await db.value(IS_DISTRIBUTED))


async def across_tenants(db: Session, sql: str, *args: Any) -> Found:
    assert _MARKER.search(sql), "the query does not use `reachable`"
    if not isinstance(db, Database):  # A failure ends a transaction, so it has no second try.
        return Found(await db.all(sql, *args))
    reach = _reaches.setdefault(db.address.hosts, _Reach())
    if time.monotonic() >= reach.survey_at:
        await _survey(db, reach)
    if reach.tenants == []:
        raise PartlyUnavailable("No database node that has tenants is available.")
    try:
        return await _read(db, reach.tenants, sql, args)
    except Unavailable as error:
        reach.survey_at = 0
        # Unless the server itself has responded, another wait is left to the next call.
        if not isinstance(error.__cause__, asyncpg.PostgresError):
            raise
        await _survey(db, reach)
        if not reach.tenants:
            raise
        return await _read(db, reach.tenants, sql, args)


async def _read(db: Database, tenants: list[str] | None, sql: str, args: tuple[Any, ...]) -> Found:
    if tenants is None:
        return Found(await db.all(sql, *args))
    limited = _MARKER.sub(rf"\1 = ANY (${len(args) + 1}::text[])", sql)
    found = Found(await db.all(limited, *args, tenants))
    found.complete = False
    return found


async def _survey(db: Database, reach: _Reach) -> None:
    reach.survey_at = float("inf")  # Other callers go on with what is known.
    shards: list[Row] = []
    try:
        if await is_distributed(db):
            async with db.transaction() as tx:
                # A silent node must be given up before the statement is.
                patience = int(min(db.address.timeout / 2, 2) * 1000)
                await tx.run(f"SET LOCAL citus.node_connection_timeout = {patience}")
                shards = await tx.all(_SURVEY)
    finally:
        reach.survey_at = time.monotonic() + _SURVEY_SECONDS
    failures = [result for success, result in shards if not success]
    unreachable_shards.set(len(failures))
    if not failures:
        if reach.tenants is not None:
            log.info("Every database node responds again")
        reach.tenants, reach.survey_at = None, float("inf")
        return
    if reach.tenants is None:
        log.error("The tenants of %d shards cannot be reached: %s", len(failures), failures[0])
    reach.tenants = [id for success, result in shards if success for id in result.split()]

"""Tells the driver's errors that mean "try later" from bugs, and counts refused writes."""

import logging
import time
from typing import Literal

import asyncpg
from prometheus_client import Counter

from base.errors import Unavailable
from base.postgres.hosts import CannotConnect, Hosts, describe

log = logging.getLogger("inorder")

# SQLSTATEs of a lost connection, a failover, a refused login, a deadlock or a lack of resources.
_TRY_LATER = ("08", "25006", "25P03", "28", "3D", "40", "53", "55P03", "57", "58")
# What Citus says, with no SQLSTATE of its own, when a shard leaves in the middle of a function.
_SHARD_MOVED = "cannot execute a distributed query from a query on a shard"
_WARNING_SECONDS = 60

writes_refused = Counter(
    "inorder_database_writes_refused",
    "Writes that PostgreSQL refused because it is read-only or its disk is full.",
    ["cause"],
)
for _cause in ("read_only", "disk_full"):
    writes_refused.labels(_cause)


class WriteRefused(Unavailable):
    def __init__(self, detail: str, cause: Literal["read_only", "disk_full"]) -> None:
        super().__init__(detail)
        self.cause = cause


def means_try_later(error: Exception) -> bool:
    if isinstance(error, asyncpg.InternalServerError) and str(error).startswith(_SHARD_MOVED):
        return True
    if isinstance(error, asyncpg.PostgresError):
        return str(getattr(error, "sqlstate", "")).startswith(_TRY_LATER) or _is_disk_full(error)
    # The driver reports a bad argument, which is a bug, as an InterfaceError and a ValueError.
    lost = (OSError, asyncpg.InterfaceError, asyncpg.InternalClientError)
    return isinstance(error, lost) and not isinstance(error, ValueError)


def is_of_one_node(error: Exception) -> bool:
    """Whether a Citus coordinator, which is itself well, reports the failure of a worker."""
    relayed = "while executing command on " in (getattr(error, "context", None) or "")
    return relayed or isinstance(error, asyncpg.ConnectionFailureError)


def _is_disk_full(error: Exception) -> bool:
    # PostgreSQL reports an exhausted quota as an internal error.
    return isinstance(error, asyncpg.DiskFullError) or (
        isinstance(error, asyncpg.PostgresError) and str(error).startswith("could not extend file")
    )


def unavailable(error: Exception, hosts: Hosts) -> Unavailable:
    detail, now = f"The database is unavailable: {describe(error)}", time.monotonic()
    if _is_disk_full(error):
        hosts.disk_full_at = now
        refusal = WriteRefused(detail, "disk_full")
    elif isinstance(error, asyncpg.ReadOnlySQLTransactionError) or (
        isinstance(error, CannotConnect) and error.read_only
    ):
        refusal = WriteRefused(detail, "read_only")
    else:
        return Unavailable(detail)
    writes_refused.labels(refusal.cause).inc()
    if now > hosts.quiet_until:
        hosts.quiet_until = now + _WARNING_SECONDS
        log.warning("The database refuses writes: %s", describe(error))
    return refusal

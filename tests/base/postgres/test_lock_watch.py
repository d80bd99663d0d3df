"""A node that goes silent while it holds a lock must not stop the others."""

import asyncio

import pytest

from tests.support.pgbouncer import MISSING, PGBOUNCER, pgbouncer
from tests.support.proxy import Proxy
from tests.support.waiting import until

SYNC, FLUSH = b"S\0\0\0\4", b"H\0\0\0\4"
STORE = b"INSERT INTO inorder.idempotency"
EVENT = {"stream": "user", "type": "created", "data": {}}


def between_statements(data):
    return b"" if STORE in data else None


def before_bind(data):
    return data if STORE in data and data.endswith(FLUSH) else None


def before_sync(data):
    return data.removesuffix(SYNC) if b"the-stuck-one" in data and data.endswith(SYNC) else None


def silence_at(proxy, last_bytes):
    """Returns an event that is set when a connection has sent its last bytes."""
    silenced = asyncio.Event()

    def watch(link, data):
        if (passed := last_bytes(data)) is None:
            return data
        link.silent, proxy.watch = True, None
        silenced.set()
        return passed

    proxy.watch = watch
    return silenced


@pytest.fixture
async def proxy(stack, database, pooled):
    url = await stack.enter_async_context(pgbouncer(database)) if pooled else database
    return await stack.enter_async_context(Proxy(url))


@pytest.mark.parametrize(
    ("moment", "pooled"),
    [
        (between_statements, False),
        (before_bind, False),
        (before_sync, False),
        pytest.param(before_bind, True, marks=pytest.mark.skipif(not PGBOUNCER, reason=MISSING)),
    ],
)
async def test_publishing_goes_on_when_the_logs_holder_goes_silent(proxy, node, sql, stack, moment):
    other = await node(role="api", database_timeout_seconds=30)
    await other.publish()
    stuck = await node(proxy.url, role="api", database_timeout_seconds=60)
    silenced = silence_at(proxy, moment)
    # The key makes it a transaction, which still holds the log when it stores the response.
    headers = {} if moment is before_sync else {"Idempotency-Key": "k"}
    event = EVENT | {"data": "the-stuck-one"}
    publishing = asyncio.create_task(stuck.send("POST", "/api/events", event, headers=headers))
    stack.callback(publishing.cancel)
    await until(silenced.is_set, "the chosen moment")
    free = "SELECT 1 FROM inorder.logs WHERE tenant = 'default' FOR NO KEY UPDATE SKIP LOCKED"
    is_locked = f"SELECT NOT EXISTS ({free})"
    await until(lambda: sql.fetchval(is_locked), "the log to be locked")

    [receipt] = await other.publish()
    assert receipt["position"] == 2
    proxy.heal(resume=True)
    assert (await publishing).status == 503

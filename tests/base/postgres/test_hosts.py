"""Inorder always looks for the host that accepts writes."""

import asyncio
import socket
from contextlib import ExitStack
from dataclasses import replace
from urllib.parse import quote

import pytest

from base.errors import StartupError, Unavailable
from base.health import Health
from base.postgres.connecting import reach
from base.postgres.database import Database
from base.postgres.failures import WriteRefused
from base.postgres.notifications import Notifier
from inorder.server.data_dir import DataDir
from inorder.server.embedded import EmbeddedPostgres
from tests.support.postgres import connect
from tests.support.proxy import Proxy
from tests.support.waiting import until

WHICH = "SHOW cluster_name"
WRITE = "CREATE TABLE IF NOT EXISTS written ()"


@pytest.fixture(scope="module")
def clusters(tmp_path_factory):
    with ExitStack() as stack:
        servers = []
        for name in "ab":
            data = DataDir(tmp_path_factory.mktemp(name))
            data.write("database-password", "secret")
            options = {"fsync": "off", "cluster_name": name}
            servers.append(stack.enter_context(EmbeddedPostgres(data, options)))
        yield servers


@pytest.fixture
async def pair(clusters, stack):
    """Proxies to two servers. The first accepts writes, and the second is read-only."""
    for server, read_only in zip(clusters, ("off", "on"), strict=True):
        await set_read_only(server.url, read_only)
    return [await stack.enter_async_context(Proxy(each.url)) for each in clusters]


async def set_read_only(url, value):
    async with connect(url) as sql:
        await sql.execute("SET default_transaction_read_only = off")
        await sql.execute(f"ALTER SYSTEM SET default_transaction_read_only = {value}")
        await sql.execute("SELECT pg_reload_conf()")

    async def applied():
        async with connect(url) as sql:
            return await sql.fetchval("SHOW transaction_read_only") == value

    await until(applied)


def url_of(proxies, query=""):
    hosts = ",".join(f"127.0.0.1:{each.port}" for each in proxies)
    return f"postgresql://postgres:secret@{hosts}/postgres?sslmode=disable&{query}"


def pool(stack, address):
    db = Database(address)
    stack.push_async_callback(db.close)
    return db


async def test_a_silent_host_costs_one_timeout_and_is_then_left_alone(pair, stack):
    good, silent = pair
    silent.silence()
    address = await reach(url_of([silent, good], "connect_timeout=2"), 600)
    assert len(silent.links) == 1
    # The lease's pool is such a copy, with a timeout of its own.
    for db in (pool(stack, address), pool(stack, replace(address, timeout=300))):
        assert await asyncio.gather(*(db.value(WHICH) for _ in range(3))) == ["a"] * 3
    assert len(silent.links) == 1


async def test_a_read_only_host_is_passed_over_whatever_the_url_asks(pair, stack):
    address = await reach(url_of(pair[::-1], "target_session_attrs=any"), 30)
    assert await pool(stack, address).value(WHICH) == "a"


async def test_every_connection_leaves_a_demoted_primary(pair, stack):
    address = await reach(url_of(pair), 30)
    reader, writer = pool(stack, address), pool(stack, address)
    await asyncio.gather(*(db.run("SELECT pg_sleep(0.01)") for db in [reader, writer] * 3))
    await set_read_only(pair[0].url, "on")
    with pytest.raises(WriteRefused, match="read-only transaction"):
        await writer.run(WRITE)
    with pytest.raises(WriteRefused, match=r"read-only; 127\.0\.0\.1 port \d+: it is read-only"):
        await reader.value(WHICH)

    await set_read_only(pair[1].url, "off")
    await writer.run(WRITE)
    assert await asyncio.gather(*(reader.value(WHICH) for _ in range(3))) == ["b"] * 3


async def test_an_idle_node_follows_a_switchover_by_its_listening_connection(pair, stack):
    address = await reach(url_of(pair), 30)
    db, health, heard = pool(stack, address), Health(), []
    stack.push_async_callback(health.stop)
    notifier = Notifier(db, address)
    notifier.on("log", heard.append)
    notifier.start(health)
    await db.run("SELECT 1")
    await until(lambda: notifier.listening)
    await set_read_only(pair[1].url, "off")
    await set_read_only(pair[0].url, "on")

    async with connect(pair[1].url) as promoted:

        async def notified():
            await promoted.execute("NOTIFY inorder, 'other log default'")
            return heard

        await until(notified)
    assert await db.value(WHICH) == "b"


async def test_the_only_host_serves_reads_while_it_is_read_only(pair, stack):
    db = pool(stack, await reach(url_of(pair[1:]), 30))
    assert await db.value(WHICH) == "b"
    with pytest.raises(Unavailable):
        await db.run(WRITE)


async def test_random_load_balancing_reaches_each_writable_host(pair, stack):
    await set_read_only(pair[1].url, "off")
    seen = set()

    async def both_seen():
        address = await reach(url_of(pair, "load_balance_hosts=random"), 30)
        seen.add(await pool(stack, address).value(WHICH))
        return seen == {"a", "b"}

    await until(both_seen)


async def test_a_start_waits_for_a_primary_but_not_for_a_wrong_password(pair):
    with pytest.raises(StartupError, match="password authentication failed"):
        await reach(url_of(pair, "password=wrong"), 30, patience=600)
    await set_read_only(pair[0].url, "on")
    tries = []
    pair[1].watch = lambda link, _: tries.append(link)
    starting = asyncio.create_task(reach(url_of(pair), 30, patience=600))
    await until(lambda: len(set(tries)) > 1, "a second try")
    await set_read_only(pair[1].url, "off")
    await starting


async def test_options_session_settings_and_keepalives_take_effect(pair, monkeypatch):
    monkeypatch.setenv("PGOPTIONS", "-c work_mem=7MB")
    query = f"search_path={quote('a, b')}&keepalives_idle=9&application_name=mine"
    connection = await (await reach(url_of(pair, query), 30)).connect()
    names = ("work_mem", "search_path", "application_name")
    assert [await connection.fetchval(f"SHOW {n}") for n in names] == ["7MB", "a, b", "inorder"]
    sock = connection._transport.get_extra_info("socket")
    assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) == 9
    await connection.close()

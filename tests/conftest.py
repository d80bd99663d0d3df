import asyncio
import logging
import os
import signal
from contextlib import AsyncExitStack

import aiohttp
import pytest

from tests.citus.databases import DistributedDatabases
from tests.citus.inapplicable import applies
from tests.support.jitter import delay_statements
from tests.support.mail import MailServer
from tests.support.nodes import Process, node_in_process
from tests.support.postgres import Databases, connect, server_url
from tests.support.proxy import Proxy
from tests.support.receiver import Receiver

# A developer's own settings must not reach the nodes that tests start.
for name in list(os.environ):
    if name.startswith("INORDER_") and not name.startswith("INORDER_TEST_"):
        del os.environ[name]
# A shell starts a background job with Ctrl-C ignored, which the commands under test would inherit.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

DISTRIBUTED = bool(os.environ.get("INORDER_TEST_DISTRIBUTED"))  # Set by `make citus`.


def pytest_collection_modifyitems(config, items):
    if DISTRIBUTED:
        config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
        items[:] = filter(applies, items)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI allows no skips: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def jitter(request, monkeypatch):
    if setting := os.environ.get("INORDER_TEST_JITTER"):
        milliseconds, _, seed = setting.partition(",")
        delay_statements(monkeypatch, float(milliseconds) / 1000, seed + request.node.nodeid)


@pytest.fixture(scope="session")
def databases(tmp_path_factory):
    with server_url(tmp_path_factory.mktemp("postgres")) as url:
        databases = DistributedDatabases(url) if DISTRIBUTED else Databases(url)
        asyncio.run(databases.prepare())
        yield databases
        asyncio.run(databases.close())


@pytest.fixture
async def database(databases):
    """The URL of a migrated, empty database."""
    async with databases.fresh() as url:
        yield url


@pytest.fixture
async def sql(database):
    """A plain asyncpg connection to it."""
    async with connect(database) as connection:
        yield connection


@pytest.fixture
async def session():
    connector = aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(connector=connector) as session:
        yield session


@pytest.fixture
async def receiver():
    async with Receiver() as receiver:
        yield receiver


@pytest.fixture
async def mail():
    async with MailServer() as mail:
        yield mail


@pytest.fixture
async def node(session, database, mail, tmp_path, caplog):
    """`await node(**settings)` starts a node in this process and returns its client."""
    async with AsyncExitStack() as stack:

        async def start(database_url=database, **settings):
            settings = {"smtp_url": mail.url, "data_dir": tmp_path, **settings}
            running = node_in_process(session, database_url, **settings)
            return await stack.enter_async_context(running)

        yield start
    # Runners survive a bug and try again, which could hide it from a test.
    bugs = [
        record
        for record in caplog.get_records("call")
        if record.exc_info
        and record.levelno >= logging.ERROR
        and record.name != "aiohttp.server"  # It logs a client's malformed HTTP.
        and "on purpose" not in str(record.exc_info[1])
    ]
    assert not bugs, [record.getMessage() for record in bugs]


@pytest.fixture
async def api(node):
    """The operator's client of one node with every role."""
    return await node()


@pytest.fixture
async def serve(session, database, mail, tmp_path):
    """`await serve(*flags, **settings)` starts a real process; `database_url=None` embeds one."""
    processes = []

    async def start(*flags, **settings):
        settings = {"database_url": database, "smtp_url": mail.url, **settings}
        processes.append(Process(session, tmp_path, *flags, **settings))
        return await processes[-1].start()

    yield start
    for process in processes:
        await process.close()


@pytest.fixture
async def proxy(database):
    """Ask for it before `node`, so that it outlives the nodes that use it."""
    async with Proxy(database) as proxy:
        yield proxy


@pytest.fixture
async def stack():
    async with AsyncExitStack() as stack:
        yield stack

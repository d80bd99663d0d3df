"""One durable PostgreSQL and real nodes, each of which reaches it through a proxy of its own."""

import asyncio
import json
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime

from inorder.server.data_dir import DataDir
from inorder.server.embedded import EmbeddedPostgres
from inorder.server.schema import ensure_schema, reach
from tests.chaos.history import Fault
from tests.support.nodes import Process
from tests.support.pgbouncer import pgbouncer
from tests.support.proxy import Proxy
from tests.support.waiting import until

APIS = ("api-1", "api-2")
WORKERS = ("worker-1", "worker-2")
# Short, so that a fault of a few seconds outlasts them.
SETTINGS = {"lease_seconds": 2, "database_timeout_seconds": 2, "log_format": "json"}


class Postgres:
    """Starts and stops on a thread, so that the receivers answer meanwhile.

    It is always the same thread, because the server ends with the one that started it.
    """

    def __init__(self, folder):
        self._server = EmbeddedPostgres(DataDir(folder), {"max_connections": "500"})
        self._thread = ThreadPoolExecutor(1)

    async def __aenter__(self):
        await self._call(self._server.__enter__)
        self.url = self._server.url
        return self

    async def __aexit__(self, *_):
        await self._call(self._server.__exit__)
        self._thread.shutdown()

    async def crash(self):
        """An immediate stop: no checkpoint, so the next start recovers from the WAL."""
        await self._call(self._server.stop, signal.SIGQUIT)

    async def start(self):
        await self._call(self._server.start)

    def _call(self, *call):
        return asyncio.get_running_loop().run_in_executor(self._thread, *call)


class Cluster:
    def __init__(self, history, folder):
        self._history = history
        self._folder = folder
        self.nodes, self.proxies = {}, {}

    @asynccontextmanager
    async def running(self, session, smtp_url, *, pooled):
        async with AsyncExitStack() as stack:
            self.postgres = await stack.enter_async_context(Postgres(self._folder / "database"))
            url = self.postgres.url
            await ensure_schema(await reach(url, 30), migrate=True)
            if pooled:
                url = await stack.enter_async_context(pgbouncer(url, size=40))
            for name in APIS + WORKERS:
                proxy = self.proxies[name] = await stack.enter_async_context(Proxy(url))
                (folder := self._folder / name).mkdir()
                settings = SETTINGS | {"database_url": proxy.url, "smtp_url": smtp_url}
                role = name.partition("-")[0]
                self.nodes[name] = Process(session, folder, "--role", role, **settings)
                stack.push_async_callback(self.nodes[name].close)
            await asyncio.gather(*map(self.start, self.nodes))
            yield self

    async def start(self, name):
        """Tries again as a supervisor would: a node does not start without its database."""

        async def started():
            try:
                return await self.nodes[name].start()
            except AssertionError:
                if "database" not in self.nodes[name].output:
                    raise
                return None

        await until(started, f"{name} to start", 120)

    async def restart(self, name, number, pause):
        node = self.nodes[name]
        self.note_if_dead(name)
        code = await node.stop(number)
        if number == signal.SIGTERM and code != 0:
            self._history.surprises.append(f"{name} answered SIGTERM with exit code {code}")
        await asyncio.sleep(pause)
        await self.start(name)

    def note_if_dead(self, name):
        if (code := self.nodes[name].popen.poll()) is not None:
            self._history.surprises.append(f"{name} ended by itself with exit code {code}")

    def read_logs(self):
        for path in self._folder.glob("*/serve-*.log"):
            name = path.parent.name
            for line in path.read_text(errors="replace").splitlines():
                entry = json.loads(line) if line.startswith("{") else {"message": line}
                if "exception" in entry or line.startswith("Traceback"):
                    self._history.surprises.append(f"{name}/{path.name}: {line}")
                elif "lease ran out" in entry["message"] and entry.get("level") == "warning":
                    at = datetime.fromisoformat(entry["time"]).timestamp()
                    self._history.lapses.append(Fault("lapse", name, at, at))

"""Real nodes, each of which reaches every database host through a proxy of its own."""

import asyncio
import json
import signal
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime
from urllib.parse import quote, urlsplit

from tests.chaos.history import Fault
from tests.support.nodes import Process
from tests.support.pgbouncer import pgbouncer
from tests.support.proxy import Proxy
from tests.support.waiting import until

APIS = ("api-1", "api-2")
WORKERS = ("worker-1", "worker-2")
# Short, so that a fault of a few seconds outlasts them.
SETTINGS = {"lease_seconds": 2, "database_timeout_seconds": 2, "log_format": "json"}
# Systems halt far more often here than the default limit allows, and each halt must send its email.
SETTINGS |= {"alerts_per_hour": 100_000}
# How a worker reports that it lost its lease, or was kept from the processor during a request.
_LAPSES = ("lease ran out", "systems were taken over", "paused during a request")
# A worker that gets no processor time logs this only when it runs again, after the takeover.
_LOGGED_LATE = 5


async def expect(history, condition, what, seconds=60):
    """Waits for the condition. Giving up is recorded, so that the checks still run."""
    try:
        await until(condition, what, seconds)
    except AssertionError as error:
        history.surprises.append(str(error))


class Cluster:
    def __init__(self, history, folder, database):
        self._history = history
        self._folder = folder
        self.database = database
        self.nodes, self.proxies = {}, {}

    @asynccontextmanager
    async def running(self, session, smtp_url, *, pooled):
        async with AsyncExitStack() as stack:
            enter, hosts = stack.enter_async_context, self.database.hosts
            if pooled:
                hosts = [await enter(pgbouncer(url, size=40)) for url in hosts]
            # Every node's URL begins with this host. It has no server, and so closes connections.
            nowhere = quote(str(self._folder / "nowhere"))
            self.first_host = await enter(Proxy(f"postgresql:///?host={nowhere}"))
            for name in APIS + WORKERS:
                proxies = self.proxies[name] = [await enter(Proxy(url)) for url in hosts]
                (folder := self._folder / name).mkdir()
                settings = SETTINGS | {
                    "database_url": _url_through([self.first_host, *proxies]),
                    "smtp_url": smtp_url,
                    "lossless_failover": self._history.lossless,
                }
                role = name.partition("-")[0]
                self.nodes[name] = Process(session, folder, "--role", role, **settings)
                stack.push_async_callback(self.nodes[name].close)
            await asyncio.gather(*map(self.start, self.nodes))
            yield self

    async def start(self, name):
        """Tries again as a supervisor would, because a node may give up without its database."""

        async def started():
            try:
                return await self.nodes[name].start()
            except AssertionError:
                node = self.nodes[name]
                if node.popen.poll() is None or "database" not in node.output:
                    raise
                return None

        await until(started, lambda: f"{name} to start: {self.nodes[name].output}", 120)

    async def restart(self, name, number, pause):
        node = self.nodes[name]
        self.note_if_dead(name)
        code = await node.stop(number)
        if number == signal.SIGTERM and code != 0:
            self._history.surprises.append(f"{name} ended with exit code {code} after SIGTERM")
        await asyncio.sleep(pause)
        await self.start(name)

    async def is_ready(self, name):
        return (await self.nodes[name].api.send("GET", "/readyz")).status == 200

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
                elif "time" in entry and any(text in entry["message"] for text in _LAPSES):
                    at = datetime.fromisoformat(entry["time"]).timestamp()
                    self._history.lapses.append(Fault("lapse", name, at - _LOGGED_LATE, at))


def _url_through(proxies):
    parts = urlsplit(proxies[-1].url)
    hosts = ",".join(f"127.0.0.1:{proxy.port}" for proxy in proxies)
    login = parts.netloc.rpartition("@")[0]
    return f"postgresql://{login}@{hosts}{parts.path}?{parts.query}&connect_timeout=1"

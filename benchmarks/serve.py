"""A real `inorder serve` on its embedded PostgreSQL: its API, its memory and its statements."""

import asyncio
import os
import re
import secrets
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp
import asyncpg
import msgspec
import psutil

from base.postgres.database import Address, Connection
from benchmarks.arrivals import WrongResult
from benchmarks.wire import Endpoint
from inorder.server.data_dir import URL, DataDir
from inorder.server.embedded import DATABASE_URL
from streams.tables import HEAD
from streams.tenants import DEFAULT

API_KEY = secrets.token_hex(16)
SECRET_KEY = secrets.token_hex(32)

_STATEMENT = re.compile(rb"^inorder LOG:  (?:statement|execute [^:]*):", re.MULTILINE)
_ALL_LOADED = """
SELECT count(*) = 0 FROM inorder.systems WHERE worker_id IS NULL OR revision <> loaded_revision
"""
_LOG_STATEMENTS = {"log_line_prefix": "%a ", "log_parameter_max_length": 0, "log_statement": "all"}


class Refused(WrongResult):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass
class Count:
    statements: int = 0


async def until(what: str, ready: Callable[[], Awaitable[object]], seconds: float = 120) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while not await ready():
                await asyncio.sleep(0.05)
            return
    raise WrongResult(f"Waited {seconds:g} seconds for {what}")


class Serve:
    # The benchmark's own connection. It is set up as Inorder's are, for the floors' sake.
    db: Connection

    def __init__(self, pid: int, data: DataDir, http: aiohttp.ClientSession) -> None:
        self.process = psutil.Process(pid)
        self.url = data.read(URL) or ""
        self.database_url = data.read(DATABASE_URL) or ""
        self.events = self.events_of(DEFAULT)
        # How many events `load_log` put at the start of the log.
        self.loaded = 0
        self._log = data.path / "postgres.log"
        self._http = http
        self._peak = 0

    def events_of(self, tenant: str) -> Endpoint:
        headers = f"Authorization: Bearer {API_KEY}\r\nX-Tenant: {tenant}\r\n"
        return Endpoint(f"{self.url}/api/events", headers.encode())

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        connection = await Address(self.database_url, timeout=600).connect()
        try:
            await connection.execute("SET application_name = benchmark")
            yield connection
        finally:
            connection.terminate()

    async def prepare(self) -> None:
        # The floors append without a node, which needs a log that has been checked.
        await self.db.execute("SELECT inorder.check_log($1)", DEFAULT)
        for setting in ("fsync", "synchronous_commit", "full_page_writes"):
            if await self.db.fetchval(f"SHOW {setting}") != "on":
                raise WrongResult(f"The database runs without {setting}")
        # Autovacuum would fall on one side of a ratio. `settle` does its work between rounds.
        await self.db.execute("ALTER TABLE inorder.events SET (autovacuum_enabled = off)")

    async def call(self, method: str, path: str, body: object = None, tenant: str = DEFAULT) -> Any:
        """`path` is under `/api`. Returns the JSON of a 2xx."""
        response = await self.fetch(method, f"/api{path}", body, tenant)
        return msgspec.json.decode(response) if response else None

    async def fetch(
        self, method: str, path: str, body: object = None, tenant: str = DEFAULT
    ) -> bytes:
        data = body if body is None or isinstance(body, bytes) else msgspec.json.encode(body)
        headers = {"Authorization": f"Bearer {API_KEY}", "Content-Type": "application/json"}
        headers["X-Tenant"] = tenant
        async with self._http.request(method, self.url + path, headers=headers, data=data) as got:
            if not got.ok:
                raise Refused(got.status, f"{method} {path}: {got.status} {await got.text()}")
            return await got.read()

    @asynccontextmanager
    async def system(
        self,
        url: str,
        *topics: str,
        after: int | str = "now",
        tenant: str = DEFAULT,
        webhook: dict[str, object] | None = None,
        **policy: object,
    ) -> AsyncIterator[str]:
        """A stopped system with a webhook for each topic, or one for every event."""
        new = {"name": "benchmark", "ownerEmail": "owner@example.com", **policy}
        id = (await self.call("POST", "/systems", new, tenant))["id"]
        try:
            for topic in topics or ["*"]:
                fields = {"url": url, "topic": topic, "startFrom": after, **(webhook or {})}
                await self.call("POST", f"/systems/{id}/webhooks", fields, tenant)
            yield id
        finally:
            await self.call("DELETE", f"/systems/{id}", tenant=tenant)

    async def start(self, id: str, tenant: str = DEFAULT) -> None:
        await self.call("POST", f"/systems/{id}/start", tenant=tenant)

    async def caught_up(self) -> None:
        """Returns when every system has committed its progress through the whole log."""

        async def no_lag() -> bool:
            systems = (await self.call("GET", "/systems?limit=1000"))["data"]
            return not any(system["lag"] for system in systems)

        await until("the systems to catch up", no_lag)

    async def head(self) -> int:
        return int(await self.db.fetchval(f"SELECT {HEAD}", DEFAULT))

    async def last(self, events: int) -> range:
        """The positions of the log's last events."""
        head = await self.head()
        return range(head - events + 1, head + 1)

    async def next(self, events: int) -> range:
        """The positions that the next events will get."""
        head = await self.head()
        return range(head + 1, head + events + 1)

    async def settle(self) -> None:
        """Leaves PostgreSQL nothing to do in the background."""
        await self.db.execute("VACUUM (ANALYZE)")
        await self.db.execute("CHECKPOINT")

    async def all_loaded(self) -> None:
        await until("the worker to load its systems", lambda: self.db.fetchval(_ALL_LOADED))

    async def at_rest(self) -> None:
        """Returns when the worker has loaded every system and has gone quiet."""

        async def resting() -> bool:
            before = self.cpu_seconds()
            await asyncio.sleep(0.2)
            return self.cpu_seconds() - before < 0.02

        await self.all_loaded()
        await until("the node to go quiet", resting)

    def cpu_seconds(self) -> float:
        times = self.process.cpu_times()
        return times.user + times.system

    def database_cpu_seconds(self) -> float:
        """The server's processes, with those that have ended."""
        total = 0.0
        for process in self.process.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                total += sum(process.cpu_times()[:4])
        return total

    def peak_mib(self) -> float:
        """The peak resident memory of the node and its schema checkers, without PostgreSQL."""
        helpers = [child for child in self.process.children() if child.name() != "postgres"]
        self._peak = max(self._peak, sum(map(_peak_bytes, [self.process, *helpers])))
        return self._peak / (1 << 20)

    async def sample_memory(self) -> None:
        while sys.platform != "linux":
            self.peak_mib()
            await asyncio.sleep(0.05)

    @asynccontextmanager
    async def counting(self) -> AsyncIterator[Count]:
        """Counts Inorder's statements in the server's log. That slows them, so time nothing."""
        await self.configure(_LOG_STATEMENTS)
        count = Count()
        with self._log.open("rb") as log:
            log.seek(0, os.SEEK_END)
            try:
                yield count
                count.statements = len(_STATEMENT.findall(log.read()))
            finally:
                await self.configure({"log_statement": "none"})

    async def configure(self, settings: dict[str, object]) -> None:
        for name, value in settings.items():
            await self.db.execute(f"ALTER SYSTEM SET {name} = '{value}'")
        await self.db.execute("SELECT pg_reload_conf()")
        await asyncio.sleep(0.1)  # The server passes the signal on to each connection.


def _peak_bytes(process: psutil.Process) -> int:
    """Linux keeps the peak. Elsewhere this is the present size, which `sample_memory` follows."""
    with suppress(OSError, IndexError, psutil.Error):
        if sys.platform != "linux":
            return process.memory_info().rss
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) << 10
    return 0


def _launch(folder: Path) -> "subprocess.Popen[bytes]":
    settings = {"INORDER_API_KEY": API_KEY, "INORDER_SECRET_KEY": SECRET_KEY}
    inherited = {name: text for name, text in os.environ.items() if not name.startswith("INORDER_")}
    flags = ["--port", "0", "--data-dir", str(folder / "data"), "--allow-network", "127.0.0.0/8"]
    with (folder / "serve.log").open("w") as log:
        return subprocess.Popen(
            [sys.executable, "-m", "inorder", "serve", *flags],
            env=inherited | settings,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )


@asynccontextmanager
async def running_serve(parent: Path, http: aiohttp.ClientSession) -> AsyncIterator[Serve]:
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bench-", dir=parent)))
        process, data = _launch(folder), DataDir(folder / "data")
        stack.callback(process.wait)
        stack.callback(process.terminate)

        async def listening() -> str | None:
            if process.poll() is not None:
                raise WrongResult("`inorder serve` did not start")
            return data.read(URL)

        try:
            await until("`inorder serve` to start", listening)
            serve = Serve(process.pid, data, http)
            serve.db = await stack.enter_async_context(serve.connection())
            await serve.prepare()
            stack.callback(asyncio.create_task(serve.sample_memory()).cancel)
            yield serve
        except (WrongResult, aiohttp.ClientError, asyncpg.PostgresError):
            print((folder / "serve.log").read_text(errors="replace")[-2000:], file=sys.stderr)
            raise

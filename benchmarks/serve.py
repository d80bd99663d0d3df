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
import psutil

from base.postgres.database import Address, Connection
from benchmarks.arrivals import WrongResult
from benchmarks.generator import Endpoint
from inorder.server.data_dir import URL, DataDir
from inorder.server.embedded import DATABASE_URL

API_KEY = secrets.token_hex(16)
SECRET_KEY = secrets.token_hex(32)

_STATEMENT = re.compile(rb"^inorder LOG:  (?:statement|execute [^:]*):", re.MULTILINE)
_LOG_STATEMENTS = {"log_line_prefix": "%a ", "log_parameter_max_length": 0, "log_statement": "all"}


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
        self.events = Endpoint(f"{self.url}/api/events", API_KEY)
        self._log = data.path / "postgres.log"
        self._http = http
        self._peak = 0

    async def connect(self) -> None:
        self.db = await Address(self.database_url, timeout=600).connect()
        await self.db.execute("SET application_name = benchmark")
        for setting in ("fsync", "synchronous_commit", "full_page_writes"):
            if await self.db.fetchval(f"SHOW {setting}") != "on":
                raise WrongResult(f"The database runs without {setting}")
        # Autovacuum would fall on one side of a ratio. `settle` does its work between rounds.
        await self.db.execute("ALTER TABLE inorder.events SET (autovacuum_enabled = off)")

    async def call(self, method: str, path: str, body: object = None) -> Any:
        content: dict[str, Any] = {"data" if isinstance(body, bytes) else "json": body}
        headers = {"Authorization": f"Bearer {API_KEY}", "Content-Type": "application/json"}
        url = f"{self.url}/api{path}"
        async with self._http.request(method, url, headers=headers, **content) as response:
            if not response.ok:
                raise WrongResult(f"{method} {path}: {response.status} {await response.text()}")
            return await response.json() if response.status != 204 else None

    @asynccontextmanager
    async def system(
        self, url: str, *, topic: str = "*", after: int | str = "now", **policy: object
    ) -> AsyncIterator[str]:
        """A stopped system with one webhook."""
        new = {"name": "benchmark", "ownerEmail": "owner@example.com", **policy}
        id = (await self.call("POST", "/systems", new))["id"]
        webhook = {"url": url, "topic": topic, "startFrom": after}
        await self.call("POST", f"/systems/{id}/webhooks", webhook)
        yield id
        await self.call("DELETE", f"/systems/{id}")

    async def start(self, id: str) -> None:
        await self.call("POST", f"/systems/{id}/start")

    async def head(self) -> int:
        return int(await self.db.fetchval("SELECT head FROM inorder.logs"))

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

    async def at_rest(self) -> None:
        """Returns when the worker has loaded every system and has gone quiet."""

        async def resting() -> bool:
            unseen = (
                "SELECT FROM inorder.systems WHERE worker_id IS NULL OR revision <> seen_revision"
            )
            if await self.db.fetchval(f"SELECT EXISTS ({unseen})"):
                return False
            before = self.cpu_seconds()
            await asyncio.sleep(0.25)
            return self.cpu_seconds() - before < 0.02

        await until("the worker to load its systems", resting)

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
        """Resident memory since the start. Linux keeps the peak; elsewhere it is sampled."""
        self._peak = max(self._peak, self.process.memory_info().rss)
        with suppress(FileNotFoundError):
            status = Path(f"/proc/{self.process.pid}/status").read_text()
            self._peak = int(status.partition("VmHWM:")[2].split()[0]) << 10
        return self._peak / (1 << 20)

    async def sample_memory(self) -> None:
        while sys.platform != "linux":
            self.peak_mib()
            await asyncio.sleep(0.05)

    @asynccontextmanager
    async def counting(self) -> AsyncIterator[Count]:
        """Counts Inorder's statements in the server's log. That slows them, so time nothing."""
        await self._configure(_LOG_STATEMENTS)
        count = Count()
        with self._log.open("rb") as log:
            log.seek(0, os.SEEK_END)
            yield count
            count.statements = len(_STATEMENT.findall(log.read()))
        await self._configure({"log_statement": "none"})

    async def _configure(self, settings: dict[str, object]) -> None:
        for name, value in settings.items():
            await self.db.execute(f"ALTER SYSTEM SET {name} = '{value}'")
        await self.db.execute("SELECT pg_reload_conf()")
        await asyncio.sleep(0.1)  # The server passes the signal on to each connection.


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
            await serve.connect()
            stack.callback(serve.db.terminate)
            stack.callback(asyncio.create_task(serve.sample_memory()).cancel)
            yield serve
        except (WrongResult, aiohttp.ClientError, asyncpg.PostgresError):
            print((folder / "serve.log").read_text(errors="replace")[-2000:], file=sys.stderr)
            raise

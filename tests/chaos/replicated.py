"""A durable PostgreSQL that can crash, and that fails over between two hosts."""

import asyncio
import os
import shutil
import signal
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import parse_qs, quote, urlsplit

from base.postgres.connecting import reach
from inorder.server.binaries import installed_binaries
from inorder.server.data_dir import DataDir
from inorder.server.embedded import EmbeddedPostgres
from inorder.server.schema import ensure_schema
from tests.chaos.history import Failover
from tests.support.postgres import connect
from tests.support.waiting import until

_FAULTS = {
    "postgres": "Immediate stop of PostgreSQL",
    "lossy": "Failover to an asynchronous replica that misses the last commits",
    "synchronous": "Failover to a synchronous replica",
}
_SECONDS = 120
_LAST = "SELECT coalesce(max(position), 0) FROM inorder.events WHERE tenant = $1"
_MISSING = """
SELECT unnest($1::text[]) EXCEPT SELECT id FROM inorder.events EXCEPT SELECT id FROM inorder.outbox
"""
_REPLAYED_EVERYTHING = """
SELECT wait_event = 'RecoveryRetrieveRetryInterval'
FROM pg_stat_activity WHERE backend_type = 'startup'
"""


class Postgres:
    """Starts and stops on a thread, so that the receivers respond meanwhile.

    It is always the same thread, because the server ends with the one that started it.
    """

    def __init__(self, folder):
        self.folder = folder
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


class Replicated:
    """A `Database`. Each failover builds a replica on the spare host and promotes it.

    A host is a link to the socket folder of the server that runs there.
    """

    lossy_faults = ("lossy",)

    def __init__(self, folder, history):
        self._folder, self._history = folder, history
        self._servers = []
        self._generation = 0
        self.faults = {
            k: text for k, text in _FAULTS.items() if k != "lossy" or not history.lossless
        }

    async def __aenter__(self):
        self._links = Path(tempfile.mkdtemp(prefix="inorder-hosts-"))  # Sockets need a short path.
        try:
            self._primary = await self._start_server(self._folder / "0")
            await ensure_schema(await reach(self.url, 30), migrate=True)
        except BaseException:
            await self.__aexit__()
            raise
        login = self.url.partition("?")[0]
        self.hosts = [f"{login}?host={quote(str(self._links / name))}" for name in "01"]
        return self

    async def __aexit__(self, *_):
        while self._servers:
            await self._servers.pop().__aexit__()
        shutil.rmtree(self._links)

    @property
    def url(self):
        return self._primary.url

    async def inject(self, kind, seconds, chance):
        if kind == "postgres":
            await self._primary.crash()
            await asyncio.sleep(seconds / 2)
            await self._primary.start()
            return
        old, replica = self._primary, await self._start_replica()
        async with connect(old.url) as on_primary, connect(replica.url) as on_replica:
            if kind == "lossy":
                began = await _catch_up(on_primary, on_replica)
                await _configure(on_replica, "primary_conninfo = ''")
                await asyncio.sleep(seconds / 2)
                await self._fail_over(replica, on_replica, began, lossy=True)
            else:
                await _configure(on_primary, "synchronous_standby_names = '*'")
                in_step = "SELECT bool_or(sync_state = 'sync') FROM pg_stat_replication"
                await until(lambda: on_primary.fetchval(in_step), "a synchronous replica", _SECONDS)
                await asyncio.sleep(seconds / 2)
                began = await _catch_up(on_primary, on_replica)
                await self._fail_over(replica, on_replica, began, lossy=False)
        self._servers.remove(old)
        await old.__aexit__()
        await asyncio.to_thread(shutil.rmtree, old.folder / "postgres")

    async def _start_server(self, folder):
        server = await Postgres(folder).__aenter__()
        self._servers.append(server)
        link = self._links / str(self._generation % 2)
        link.unlink(missing_ok=True)
        link.symlink_to(parse_qs(urlsplit(server.url).query)["host"][0])
        return server

    async def _start_replica(self):
        self._generation += 1
        folder = self._folder / str(self._generation)
        async with connect(self.url) as sql:
            # Keeps the WAL that is written between the copy's end and the replica's start.
            await _configure(sql, "wal_keep_size = '128MB'")
        await asyncio.to_thread(_copy, self._primary, folder)
        return await self._start_server(folder)

    async def _fail_over(self, replica, sql, began, *, lossy):
        await self._primary.crash()
        await until(lambda: sql.fetchval(_REPLAYED_EVERYTHING), "the replica to replay", _SECONDS)
        recent = [d.id for p in self._history.publishes if p.ended >= began for d in p.drafts]
        missing = {id for (id,) in await sql.fetch(_MISSING, recent)}
        tenants = await sql.fetch("SELECT id FROM inorder.tenants")
        kept = {tenant: await sql.fetchval(_LAST, tenant) for (tenant,) in tenants}
        await sql.execute("SELECT pg_promote(wait => false)")
        await until(lambda: sql.fetchval("SELECT NOT pg_is_in_recovery()"), "promotion", _SECONDS)
        self._primary = replica
        self._history.failovers.append(Failover(lossy, began, time.time(), kept, missing))


def _copy(primary, folder):
    DataDir(folder).create()
    shutil.copy(primary.folder / "database-password", folder)
    options = ["--checkpoint=fast", "--write-recovery-conf", "--no-sync", "--no-manifest"]
    program, cluster = installed_binaries() / "pg_basebackup", folder / "postgres"
    command = [program, "--dbname", primary.url, "--pgdata", cluster, *options]
    subprocess.run(command, check=True, timeout=_SECONDS, stdin=subprocess.DEVNULL)
    owner = (primary.folder / "postgres").stat()
    for path in (cluster, *cluster.rglob("*")):
        os.chown(path, owner.st_uid, owner.st_gid)


async def _configure(sql, setting):
    await sql.execute(f"ALTER SYSTEM SET {setting}")
    await sql.execute("SELECT pg_reload_conf()")


async def _catch_up(on_primary, on_replica):
    """Returns a time before which every commit is on the replica."""
    began, lsn = time.time(), await on_primary.fetchval("SELECT pg_current_wal_flush_lsn()")
    reached = "SELECT pg_last_wal_replay_lsn() >= $1"
    await until(lambda: on_replica.fetchval(reached, lsn), "the replica to catch up", _SECONDS)
    return began

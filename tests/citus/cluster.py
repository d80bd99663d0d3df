"""A coordinator and its workers on loopback, from a PostgreSQL that has the Citus extension."""

import asyncio
import os
import pwd
import subprocess
import tempfile
from contextlib import asynccontextmanager
from pathlib import Path

from tests.support.postgres import connect
from tests.support.replica import Servers

BIN_SETTING = "INORDER_TEST_CITUS_BIN"

_CONFIGURATION = """
shared_preload_libraries = 'citus'
citus.enable_statistics_collection = off
citus.local_hostname = '127.0.0.1'
citus.node_conninfo = 'sslmode=disable'
citus.node_connection_timeout = 2s
citus.recover_2pc_interval = 2s
wal_level = logical
jit = off
max_connections = 400
max_worker_processes = 32
max_wal_size = 256MB
"""


class MissingCitus(Exception):
    pass


def binaries():
    if not (folder := os.environ.get(BIN_SETTING)):
        raise MissingCitus(f"Set {BIN_SETTING} to the bin folder of a PostgreSQL that has Citus.")
    try:
        shared = subprocess.check_output([Path(folder, "pg_config"), "--sharedir"], text=True)
    except OSError as error:
        raise MissingCitus(f"Cannot run pg_config in {folder}: {error.strerror}.") from None
    if not Path(shared.strip(), "extension", "citus.control").exists():
        raise MissingCitus(f"The PostgreSQL in {folder} does not have the Citus extension.")
    return Path(folder).resolve()


class Cluster(Servers):
    """Its database `postgres` has Citus, and knows every worker that `add_worker` has started."""

    def __init__(self, folder, options):
        self._folder, self._binaries, self._options = folder, binaries(), options
        self.log = folder / "log"
        self.all, self.workers = [], []

    @property
    def url(self):
        return self.coordinator.url

    async def begin(self, workers):
        self.coordinator, *others = await asyncio.gather(*(self.node() for _ in range(workers + 1)))
        await self.coordinator.value(
            f"SELECT citus_set_coordinator_host('127.0.0.1', {self.coordinator.port})"
        )
        for worker in others:
            await self.add_worker(worker)

    async def node(self, *, citus=True):
        server = self.add()
        await self.run(
            *("initdb", "-D", server.folder, "--username=postgres", "--auth=trust"),
            *("--encoding=UTF8", "--locale=C", "--no-sync"),
        )
        with (server.folder / "postgresql.conf").open("a") as file:
            file.write(_CONFIGURATION if citus else "")
        await self.start(server)
        if citus:
            await server.value("CREATE EXTENSION citus")
        return server

    async def start(self, server):
        await server.start(**self._options)

    async def add_worker(self, server=None):
        server = server or await self.node()
        await self.coordinator.value(f"SELECT citus_add_node('127.0.0.1', {server.port})")
        self.workers.append(server)
        return server

    async def worker_of(self, tenant):
        async with connect(self.url) as sql:
            port = await sql.fetchval(
                "SELECT nodeport FROM pg_dist_shard_placement "
                "WHERE shardid = get_shard_id_for_distribution_column('inorder.logs', $1::text)",
                tenant,
            )
        return next(server for server in self.all if server.port == port and server.process)

    async def move(self, tenant, target, mode="auto"):
        """Moves the shards that hold the tenant, while it is in use."""
        source = await self.worker_of(tenant)
        await self.coordinator.value(
            "SELECT citus_move_shard_placement("
            f"get_shard_id_for_distribution_column('inorder.logs', '{tenant}'::text), "
            f"'127.0.0.1', {source.port}, '127.0.0.1', {target.port}, '{mode}')"
        )


@asynccontextmanager
async def citus_cluster(workers=2, **options):
    """`options` are PostgreSQL's, for every node."""
    with tempfile.TemporaryDirectory(prefix="inorder-citus-", dir="/tmp") as name:
        if os.geteuid() == 0:  # PostgreSQL refuses root, so `Servers` runs it as `nobody`.
            nobody = pwd.getpwnam("nobody")
            os.chown(name, nobody.pw_uid, nobody.pw_gid)
        cluster = Cluster(Path(name), {"shared_buffers": "128MB"} | options)
        try:
            await cluster.begin(workers)
            yield cluster
        finally:
            for server in cluster.all:
                await server.crash()

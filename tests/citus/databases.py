"""Gives each test a distributed database: a clone of one template, on every node."""

import asyncio
import uuid

from base.postgres.connecting import reach
from inorder.server.distribute import distribute_database
from tests.support.postgres import Databases, connect, with_database

# Few, so that a clone is quick. They put `default` and `acme` on different workers.
SHARDS = 2
_NODES = "SELECT nodename, nodeport, groupid FROM pg_dist_node ORDER BY groupid"


class DistributedDatabases(Databases):
    """`url` is the coordinator's. A database that is not migrated is a plain one on it."""

    async def prepare(self):
        async with connect(self.url) as sql:
            self._nodes = await sql.fetch(_NODES)
            # Adding a node rewrites its roles, which two test processes cannot do at once.
            await sql.execute("SELECT pg_advisory_lock(1)")
            self._template = await self._with_citus()
        address = await reach(with_database(self.url, self._template), 30)
        await distribute_database(address, SHARDS, lossless=False)
        async with connect(address.url) as sql:  # Or each clone would count as a restore.
            await sql.execute("UPDATE inorder.logs SET mark = NULL, origin = NULL, timeline = NULL")
        # Citus keeps a process in each database, which would prevent the cloning.
        await self._everywhere(f"ALTER DATABASE {self._template} ALLOW_CONNECTIONS false")
        await self._everywhere(
            "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity "
            f"WHERE datname = '{self._template}'"
        )

    async def _with_citus(self):
        """Returns the name of a new, empty database that has the extension and the workers."""
        name = await self.create()
        await self._everywhere("CREATE EXTENSION citus", name)
        async with connect(with_database(self.url, name)) as sql:
            for host, port, group in self._nodes:
                function = "citus_add_node" if group else "citus_set_coordinator_host"
                await sql.execute(f"SELECT {function}($1, $2)", host, port)
        return name

    async def create(self, template="template0"):
        name = f"inorder_test_{uuid.uuid4().hex}"
        await self._everywhere(f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY file_copy")
        return name

    async def drop(self, name):
        await self._everywhere(f"DROP DATABASE {name} WITH (FORCE)")

    async def _everywhere(self, statement, database="postgres"):
        async def run(host, port, _):
            async with connect(f"postgresql://postgres@{host}:{port}/{database}") as sql:
                await sql.execute(statement)

        await asyncio.gather(*(run(*node) for node in self._nodes))

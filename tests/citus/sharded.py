"""Citus as the database of the history checker in `tests.chaos`."""

import asyncio
from contextlib import AsyncExitStack

from base.postgres.connecting import reach
from inorder.server.distribute import distribute_database
from tests.chaos.workload import TENANTS
from tests.citus.cluster import citus_cluster
from tests.support.waiting import until

_SHARDS = 6
_REBALANCE = "SELECT rebalance_table_shards(rebalance_strategy => 'by_shard_count')"
_UNDECIDED = "SELECT count(*) FROM pg_prepared_xacts"


class Sharded:
    """A `Database`. Nothing here loses a commit, so any gap is a violation."""

    def __init__(self, folder, history):
        self._folder = folder
        self._stack = AsyncExitStack()
        self.faults = {
            "resize": "A Citus worker is added and shards are rebalanced, or it is drained again",
            "move": "A tenant's shards move to another Citus worker",
            "citus_worker": "Immediate stop of a Citus worker that has a tenant",
            "coordinator": "Immediate stop of the Citus coordinator",
        }
        self.lossy_faults = ()

    async def __aenter__(self):
        async with AsyncExitStack() as stack:
            self._cluster = await stack.enter_async_context(citus_cluster())
            stack.callback(self._keep_log)
            self.url = self._cluster.url
            self.hosts = [self.url]
            await distribute_database(await reach(self.url, 30), _SHARDS, lossless=False)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_):
        await self._stack.aclose()

    async def inject(self, kind, seconds, chance):
        cluster, tenant = self._cluster, chance.choice(TENANTS)
        home = await cluster.worker_of(tenant)
        if kind == "resize":
            await self._resize()
        elif kind == "move":
            await cluster.move(tenant, chance.choice([w for w in cluster.workers if w is not home]))
        else:
            server = cluster.coordinator if kind == "coordinator" else home
            await server.crash()
            await asyncio.sleep(seconds)
            await cluster.start(server)
            for worker in cluster.workers:  # A move would wait for these.
                await until(lambda w=worker: _has_none_undecided(w), "two-phase commits to end")

    async def _resize(self):
        cluster = self._cluster
        if len(cluster.workers) == 2:
            await cluster.add_worker()
            await cluster.coordinator.value(_REBALANCE)
            return
        leaving = cluster.workers.pop(0)
        for statement in (
            "SELECT citus_drain_node({}, rebalance_strategy => 'by_shard_count')",
            "CALL citus_cleanup_orphaned_resources()",
            "SELECT citus_remove_node({})",
        ):
            await cluster.coordinator.value(statement.format(f"'127.0.0.1', {leaving.port}"))
        await leaving.stop()

    def _keep_log(self):
        self._folder.mkdir(parents=True, exist_ok=True)
        (self._folder / "log").write_bytes(self._cluster.log.read_bytes())


async def _has_none_undecided(worker):
    return not await worker.value(_UNDECIDED)

"""Compares Citus with one primary from the same binaries, both with durable commits."""

import asyncio
import tempfile
import time
from collections import defaultdict
from contextlib import AsyncExitStack
from pathlib import Path
from statistics import median

import aiohttp
import psutil

from base.postgres.connecting import reach
from base.postgres.database import Database
from base.postgres.shards import across_tenants
from benchmarks.markdown import table
from inorder.server.distribute import distribute_database
from inorder.server.schema import ensure_schema
from streams.publishing.outbox import _WAITING_TENANTS
from streams.reading.watcher import _ALL_LOGS
from systems.alerts.claims import DUE
from systems.delivery.claims import _CHANGED, _FREE
from systems.model.metrics import measure
from tests.citus.cluster import citus_cluster
from tests.support.nodes import Process
from tests.support.receiver import Receiver
from tests.support.waiting import until

_ROUNDS = 3
_TENANTS = 1000
_SHARDS = 32
_VERSIONS = """
SELECT 'Citus ' || current_setting('citus.version') || ' and PostgreSQL '
    || current_setting('server_version')
"""
# Each tenant has a running system with one webhook, copied from the first.
_COPIED = {
    "logs": "head",
    "systems": "id, name, owner_email, state, policy, worker_id, revision, loaded_revision",
    "webhooks": "id, system_id, url, profile, header_names, sealed",
    "cursors": "webhook_id, lane, fence, position",
    "topics": "webhook_id, after, through, topic, patterns",
}
_POLLS = {
    "Poll: heads of the logs": (_ALL_LOGS,),
    "Poll: the outbox": (_WAITING_TENANTS,),
    "Poll: free systems": (_FREE, [], 1, 0),
    "Poll: changed systems": (_CHANGED, "nobody"),
    "Poll: due alerts": (DUE,),
}


class _Side:
    def __init__(self, url, coordinator, workers):
        self.url = url
        self._groups = [[coordinator], workers]
        # By row: the time that passed, and the CPU time of the coordinator and of the workers.
        self.figures = defaultdict(list)

    def _clocks(self):
        return [time.perf_counter(), *(sum(map(_cpu_seconds, group)) for group in self._groups)]

    async def measure(self, row, units, work):
        before = self._clocks()
        await work
        spent = zip(before, self._clocks(), strict=True)
        self.figures[row].append([(end - start) / units * 1000 for start, end in spent])

    def medians(self, row):
        return [f"{median(column):,.3f}" for column in zip(*self.figures[row], strict=True)]


async def compare_costs():
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        cluster = await enter(citus_cluster(fsync="on"))
        single = await cluster.node(citus=False)
        await ensure_schema(await reach(single.url, 30), migrate=True)
        await distribute_database(await reach(cluster.url, 30), _SHARDS, lossless=False)
        versions = await cluster.coordinator.value(_VERSIONS)
        plain = _Side(single.url, single, [])
        citus = _Side(cluster.url, cluster.coordinator, cluster.workers)
        session, receiver = await enter(aiohttp.ClientSession()), await enter(Receiver())
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for side in (plain, citus):
            node = Process(session, folder, database_url=side.url)
            stack.push_async_callback(node.close)
            await node.start()
            for _ in range(_ROUNDS):
                await _traffic(side, node.api, receiver)
            await node.api.system(receiver.url)
            await node.stop()
            await _polls(side)
    head = ("Milliseconds", "One primary", "Its CPU", "Citus", "Coordinator's CPU", "Workers' CPU")
    rows = [(row, *plain.medians(row)[:2], *citus.medians(row)) for row in plain.figures]
    return f"{versions} on {psutil.cpu_count()} cores:\n\n{table(head, rows)}"


async def _traffic(side, api, receiver):
    async def publish(requests, size=1):
        for _ in range(requests):
            await api.publish(count=size)

    async def deliver(row, events, size):
        head = (await api.get("/api/tenants/default"))["head"]
        system = await api.system(receiver.url, start=False, batch=size and {"maxEvents": size})
        await system.post("seek", {"to": head - events})
        receiver.requests.clear()

        async def catch_up():
            await system.start()
            await until(lambda: len(receiver.requests) >= events // (size or 1))

        await side.measure(row, events, catch_up())
        await api.delete(system.path)

    await publish(10)
    await side.measure("Publish an event, one client", 200, publish(200))
    clients = asyncio.gather(*(publish(40) for _ in range(32)))
    await side.measure("Publish an event, 32 clients", 32 * 40, clients)
    await side.measure("Publish an event, 500 a request", 10_000, publish(20, 500))
    await deliver("Deliver an event, singly", 250, None)
    await deliver("Deliver an event, in batches of 100", 10_000, 100)


async def _polls(side):
    db = Database(await reach(side.url, 60), 1)
    names = [f"tenant-{number}" for number in range(1, _TENANTS)]
    await db.run("INSERT INTO inorder.tenants (id) SELECT unnest($1::text[])", names)
    for name, columns in _COPIED.items():
        await db.run(
            f"INSERT INTO inorder.{name} (tenant, {columns}) SELECT other, {columns} FROM "
            f"(SELECT * FROM inorder.{name} WHERE tenant = 'default') d, unnest($1::text[]) other",
            names,
        )
    await db.run("UPDATE inorder.systems SET worker_id = 'somebody'")
    await db.run("ANALYZE")

    async def repeat(query):
        for _ in range(20):
            await across_tenants(db, *query)

    for _ in range(_ROUNDS):
        for row, query in _POLLS.items():
            await side.measure(row, 20, repeat(query))
    await side.measure("The gauges of /metrics", 1, measure(db))
    await db.close()


def _cpu_seconds(server):
    """A process that has ended is counted in its parent's children."""
    postmaster, total = psutil.Process(server.process.pid), 0
    for process in (postmaster, *postmaster.children()):
        try:
            total += sum(process.cpu_times()[:4])
        except psutil.NoSuchProcess:
            continue
    return total

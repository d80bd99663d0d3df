"""One run: start the cluster, publish under faults, heal, drain, and read back what happened."""

import asyncio
import time
from contextlib import AsyncExitStack
from datetime import datetime
from functools import partial

import aiohttp

from tests.chaos.cluster import Cluster, expect
from tests.chaos.faults import Nemesis, plan, planned_seconds
from tests.chaos.history import Failure, Gap
from tests.chaos.outside import Mail, Receivers, decode_page
from tests.chaos.publishers import Publishers
from tests.chaos.workload import TENANTS, Clients, create_systems
from tests.support.client import System
from tests.support.postgres import connect

# The longest wait before an email is tried again is a minute.
_DRAIN_SECONDS = 150
_WITHOUT_FAULTS_PER_SECOND = 2000
_REPORT_SECONDS = 30


async def run(folder, history, database, *, seed, events, faults, pooled=False, say=lambda _: None):
    """Fills `history`. It goes on until that many events are acknowledged and faults are over."""
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        session = await enter(aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)))
        receivers, mail = await enter(Receivers(history).serving()), await enter(Mail(history))
        cluster = Cluster(history, folder, await enter(database))
        await enter(cluster.running(session, mail.url, pooled=pooled))
        await create_systems(cluster.nodes["api-1"].api, receivers, history)
        clients, steps = Clients(cluster, history, seed), plan(seed, faults, database.faults)
        nemesis = Nemesis(cluster, receivers, mail, clients, history)
        rate = events / planned_seconds(steps) if steps else _WITHOUT_FAULTS_PER_SECOND
        publishers = Publishers(clients, database, history, rate)
        await publishers.publish_one_each()
        async with asyncio.TaskGroup() as tasks:
            endless = [
                _report(history, publishers, say),
                *map(clients.keep_reading, history.readers),
            ]
            endless += (clients.keep_starting(tenant, nemesis.stopped) for tenant in TENANTS)
            endless = [tasks.create_task(each) for each in endless]
            publishing = tasks.create_task(publishers.run(seed))
            await nemesis.run(steps)
            say("The faults are over.")
            await expect(history, lambda: publishers.acknowledged >= events, "the publishers", 600)
            publishers.stop = True
            await publishing
            await _drain(cluster, clients, history, say)
            for task in endless:
                task.cancel()
        say("Reading the logs back.")
        async with asyncio.TaskGroup() as tasks:
            for tenant in TENANTS:
                tasks.create_task(_read_back(cluster.nodes["api-1"].api, tenant, history))
    cluster.read_logs()


async def _report(history, publishers, say):
    while True:
        await asyncio.sleep(_REPORT_SECONDS)
        counts = f"{publishers.acknowledged:,} events, {len(history.requests):,} requests"
        say(f"{len(history.faults)} faults, {counts}.")


async def _drain(cluster, clients, history, say):
    behind = {}

    async def caught_up(tenant):
        """Polls slowly, because the workers need the processor."""
        await asyncio.sleep(0.1)
        systems = await clients.systems(tenant)
        behind[tenant] = [s for s in systems or () if s["state"] != "running" or s["lag"]]
        if not systems or behind[tenant]:
            return False
        return clients.read_through[tenant] >= await sql.fetchval(last, tenant)

    last = "SELECT max(position) FROM inorder.events WHERE tenant = $1"
    async with connect(cluster.database.url) as sql:

        def none_in(rows):
            return lambda: sql.fetchval(f"SELECT NOT EXISTS (SELECT 1 FROM inorder.{rows})")

        deadline = time.monotonic() + _DRAIN_SECONDS
        conditions = [(partial(cluster.is_ready, n), f"{n} to be ready") for n in cluster.nodes]
        conditions += [(none_in("outbox"), "the outbox to empty")]
        conditions += [(partial(caught_up, t), f"{t} to catch up") for t in TENANTS]
        conditions += [(none_in("alerts WHERE sent_at IS NULL"), "the alerts to be sent")]
        for condition, what in conditions:
            began = time.monotonic()
            await expect(history, condition, what, deadline - began)
            if (seconds := time.monotonic() - began) > 5:
                say(f"Waited {seconds:.0f} s for {what}.")
    history.surprises += (f"Stuck: {system}" for systems in behind.values() for system in systems)
    for name in cluster.nodes:
        cluster.note_if_dead(name)


async def _read_back(api, tenant, history):
    gaps = (await api.get(f"/api/tenants/{tenant}"))["gaps"]
    history.gaps[tenant] = [
        Gap(g["after"], g["next"], datetime.fromisoformat(g["at"]).timestamp()) for g in gaps
    ]
    api, log, after, previous = api.using(tenant=tenant), [], 0, None
    while after != previous:
        reply = await api.send("GET", f"/api/events?limit=1000&after={after}")
        previous, (events, after) = after, decode_page(reply.body)
        log += events
    history.logs[tenant] = log
    for id in (system.id for system in history.systems if system.tenant == tenant):
        system = System(api, id)
        attempts = await system.listed("attempts?outcome=failed")
        halts = [e["detail"] for e in await system.listed("history") if e["action"] == "halted"]
        history.failed_attempts += (_failure(id, each) for each in attempts)
        history.halts += (_failure(id, each) for each in halts)


def _failure(system_id, record):
    return Failure(system_id, *(record[f] for f in ("webhookId", "position", "eventId", "error")))

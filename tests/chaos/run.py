"""One run: start the cluster, publish under faults, heal, drain, and read back what happened."""

import asyncio
from contextlib import AsyncExitStack

import aiohttp
import msgspec

from tests.chaos.cluster import Cluster
from tests.chaos.faults import Nemesis, plan, planned_seconds
from tests.chaos.history import Failure, History
from tests.chaos.outside import Envelope, Mail, Receivers
from tests.chaos.workload import Clients, Publishers, create_systems
from tests.support.client import System
from tests.support.postgres import connect
from tests.support.waiting import until

# The longest wait before an email is tried again is a minute.
_DRAIN_SECONDS = 150
_WITHOUT_FAULTS_PER_SECOND = 2000


class _Page(msgspec.Struct):
    data: list[Envelope]
    next: int


async def run(folder, *, seed, events, faults, pooled=False):
    """Goes on until that many events are acknowledged and that many faults are over."""
    history = History()
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        session = await enter(aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)))
        receivers, mail = await enter(Receivers(history).serving()), await enter(Mail(history))
        cluster = await enter(Cluster(history, folder).running(session, mail.url, pooled=pooled))
        await create_systems(cluster.nodes["api-1"].api, receivers, history)
        clients, steps = Clients(cluster, history, seed), plan(seed, faults)
        nemesis = Nemesis(cluster, receivers, mail, clients, history)
        rate = events / planned_seconds(steps) if steps else _WITHOUT_FAULTS_PER_SECOND
        publishers = Publishers(clients, cluster.postgres.url, history, rate)
        async with asyncio.TaskGroup() as tasks:
            owner = tasks.create_task(_restart_systems(clients, nemesis))
            publishing = tasks.create_task(publishers.run(seed))
            await nemesis.run(steps)
            await _wait(history, lambda: publishers.acknowledged >= events, "the publishers", 600)
            publishers.stop = True
            await publishing
            await _drain(cluster, clients, history)
            owner.cancel()
        await _read_back(cluster, history)
    cluster.read_logs()
    return history


async def _restart_systems(clients, nemesis):
    """Stopped ones too: a `/start` may have been lost, or a `/stop` may have arrived late."""
    while True:
        await asyncio.sleep(1)
        await clients.start_idle_systems(("halted", "stopped"), nemesis.stopped)


async def _wait(history, condition, what, seconds=_DRAIN_SECONDS):
    """Giving up is recorded, so that the checks still say what is missing."""
    try:
        await until(condition, what, seconds)
    except AssertionError as error:
        history.surprises.append(str(error))


async def _drain(cluster, clients, history):
    async def caught_up():
        reply = await clients.send("GET", "/api/systems?limit=100")
        await asyncio.sleep(0.2)  # The list is costly, and the workers need the processor.
        return reply and all(s["state"] == "running" and not s["lag"] for s in reply.json["data"])

    async def ready():
        replies = [await node.api.send("GET", "/readyz") for node in cluster.nodes.values()]
        return all(reply.status == 200 for reply in replies)

    async with connect(cluster.postgres.url) as sql:

        def none_in(rows):
            return lambda: sql.fetchval(f"SELECT NOT EXISTS (SELECT FROM inorder.{rows})")

        await _wait(history, ready, "every node to be ready")
        await _wait(history, none_in("outbox"), "the outbox to empty")
        await _wait(history, caught_up, "every system to catch up")
        await _wait(history, none_in("alerts WHERE sent_at IS NULL"), "the alerts to be sent")
    for name in cluster.nodes:
        cluster.note_if_dead(name)


async def _read_back(cluster, history):
    api, after = cluster.nodes["api-1"].api, 0
    while True:
        reply = await api.send("GET", f"/api/events?limit=1000&after={after}")
        page = msgspec.json.decode(reply.body, type=_Page)
        if not page.data:
            break
        history.log += map(Envelope.event, page.data)
        after = page.next
    for id in (system.id for system in history.systems):
        system = System(api, id)
        attempts = await system.listed("attempts?outcome=failed")
        halts = [e["detail"] for e in await system.listed("history") if e["action"] == "halted"]
        history.failed_attempts += (_failure(id, each) for each in attempts)
        history.halts += (_failure(id, each) for each in halts)


def _failure(system_id, record):
    return Failure(system_id, *(record[f] for f in ("webhookId", "position", "eventId", "error")))

"""Measures how long a system goes without requests when its worker is killed or terminated."""

import asyncio
import random
import signal
import statistics
import time
from contextlib import AsyncExitStack
from itertools import pairwise

import aiohttp

from benchmarks.markdown import table
from tests.chaos.replicated import Postgres
from tests.support.leases import until_shared
from tests.support.nodes import Process
from tests.support.postgres import connect
from tests.support.receiver import Receiver
from tests.support.waiting import until

_SIGNALS = {"`kill -9`": signal.SIGKILL, "SIGTERM": signal.SIGTERM}
_SYSTEMS = 10


async def measure_takeover(folder, rounds):
    """Two workers with the default lease, and systems that always have something to send."""
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        session, receiver = await enter(aiohttp.ClientSession()), await enter(Receiver())
        url = (await enter(Postgres(folder / "database"))).url
        sql = await enter(connect(url))
        nodes = [
            Process(session, folder, "--role", role, database_url=url)
            for role in ("api", "worker", "worker")
        ]
        for node in nodes:
            stack.push_async_callback(node.close)
            await node.start()
        arrivals = await _keep_busy(nodes[0].api, receiver, rounds)
        rows = []
        for name, number in _SIGNALS.items():
            times = [await _round(sql, nodes[2], number, arrivals) for _ in range(rounds)]
            rows.append((name, f"{statistics.median(times):.2f} s", f"{max(times):.2f} s"))
    return table(("Worker ended by", "Median", "Longest"), rows)


async def _keep_busy(api, receiver, rounds):
    """Returns the times of each system's requests, which grow from now on."""
    arrivals = {f"/{n}": [] for n in range(_SYSTEMS)}

    async def respond(delivery):
        arrivals[delivery.path].append(time.monotonic())
        await asyncio.sleep(0.02)
        return 200

    receiver.respond = respond
    for path in arrivals:
        await api.system(receiver.url + path)
    for _ in range(rounds):
        await api.publish(count=2000)
    return arrivals


async def _round(sql, worker, number, arrivals):
    """The longest that any system waited for a request, from the signal on."""
    await until_shared(sql, _SYSTEMS // 2, _SYSTEMS // 2)
    await asyncio.sleep(random.uniform(0.5, 1.5))  # Any moment between two renewals.
    signalled = time.monotonic()
    await worker.stop(number)
    await until_shared(sql, _SYSTEMS)
    taken = time.monotonic()
    await until(lambda: all(times[-1] > taken for times in arrivals.values()), "requests")
    waits = []
    for times in arrivals.values():
        since = [signalled, *(at for at in times if at > signalled)]
        waits += (later - earlier for earlier, later in pairwise(since))
    await worker.start()
    return max(waits)

"""What managing a system costs with a stream for each entity, against eight streams."""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import NamedTuple

import aiohttp

from benchmarks.arrivals import WrongResult
from benchmarks.events import RARE_TYPE, STREAMS, TYPE
from benchmarks.receiver import Plan
from benchmarks.results import Ratio, Result, Target
from benchmarks.rig import Rig, Turn
from benchmarks.serve import API_KEY, Serve

_TOPICS = [
    "*",
    f"*/{TYPE}",
    f"*/{RARE_TYPE}",
    "*/thing.*",
    "*/other",
    "stream-9/thing.*",
    "nothing",
]
_TOPICS += STREAMS
_HALT_SECONDS = 60


class _Costs(NamedTuple):
    start: float
    halting: float
    status: float
    stop: float
    metrics: float
    catalogue: float
    console: float


async def streams(rig: Rig) -> list[Result]:
    many, few, path = await rig.long(), await rig.shared(), rig.receiver.new_path()
    await rig.receiver.expect([path], Plan(failing_lane=0, failure=400))
    async with AsyncExitStack() as stack:
        sides = []
        for serve in (many, few):
            system = serve.system(rig.receiver.url + path, *_TOPICS, after=0)
            id, console = await stack.enter_async_context(system), _signed_in(serve)
            sides.append(partial(_costs, serve, id, await stack.enter_async_context(console)))
        ours, theirs = await rig.interleave(*sides, rounds=7)
    await rig.receiver.take([path])
    return [
        Ratio(
            f"{many.loaded:,} streams, {len(_TOPICS)} webhooks: {name}",
            [getattr(costs, name) for costs in ours],
            f"{len(STREAMS)} streams",
            [getattr(costs, name) for costs in theirs],
            Target("≤", 3),
            "ms",
        )
        for name in _Costs._fields
    ]


async def _costs(serve: Serve, id: str, console: aiohttp.ClientSession, _: Turn) -> _Costs:
    """The system has the whole log as its backlog, and its receiver refuses the first event."""
    status = partial(serve.call, "GET", f"/systems/{id}")

    async def halted() -> None:
        async with asyncio.timeout(_HALT_SECONDS):
            state = "SELECT state FROM inorder.systems WHERE id = $1"
            while await serve.db.fetchval(state, id) != "halted":
                await asyncio.sleep(0.001)

    async def catalogue() -> None:
        await serve.call("GET", "/event-types?limit=8")
        await serve.call("GET", "/streams?limit=8")

    async def pages() -> None:
        for page in ("/", f"/systems/{id}", "/catalogue"):
            async with console.get(page, allow_redirects=False) as response:
                if response.status != 200:
                    raise WrongResult(f"The console's page {page} returned {response.status}")
                await response.read()

    start = await _milliseconds(partial(serve.start, id))
    return _Costs(
        start,
        start + await _milliseconds(halted),
        await _milliseconds(status),
        await _milliseconds(partial(serve.call, "POST", f"/systems/{id}/stop")),
        await _milliseconds(partial(serve.fetch, "GET", "/metrics")),
        await _milliseconds(catalogue),
        await _milliseconds(pages),
    )


async def _milliseconds(call: Callable[[], Awaitable[object]]) -> float:
    began = time.monotonic()
    await call()
    return (time.monotonic() - began) * 1000


@asynccontextmanager
async def _signed_in(serve: Serve) -> AsyncIterator[aiohttp.ClientSession]:
    jar = aiohttp.CookieJar(unsafe=True)  # It would keep no cookie of an IP address.
    async with aiohttp.ClientSession(serve.url, cookie_jar=jar) as console:
        async with console.get("/sign-in") as form:
            [token] = re.findall(r'name="csrf" value="([^"]+)"', await form.text())[:1]
        async with console.post("/sign-in", data={"csrf": token, "key": API_KEY, "next": "/"}):
            pass
        yield console

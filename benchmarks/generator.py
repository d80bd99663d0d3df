"""The load generator: bare connections in a process of their own."""

import asyncio
import multiprocessing
import signal
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AsyncExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

import msgspec
import uvloop

from benchmarks.events import draft, padding
from benchmarks.wire import Endpoint, connected

T = TypeVar("T")

_DEADLINE_SECONDS = 300


class Published(NamedTuple):
    sent: float
    acknowledged: float


def _requests(endpoint: Endpoint, client: int, requests: int, size: int) -> list[bytes]:
    rest = padding()
    drafts = [draft(client, number, rest) for number in range(requests * size)]
    if size > 1:
        drafts = [b"[%b]" % b",".join(drafts[n : n + size]) for n in range(0, len(drafts), size)]
    return [endpoint.request(body) for body in drafts]


async def flood(endpoint: Endpoint, clients: int, requests: int, size: int) -> float:
    """Each client sends `requests` of `size` events, built beforehand. Returns events a second."""
    work = [_requests(endpoint, client, requests, size) for client in range(clients)]
    async with AsyncExitStack() as stack:
        connections = [await stack.enter_async_context(connected(endpoint)) for _ in work]
        began = time.monotonic()
        await asyncio.gather(*(c.send(*its) for c, its in zip(connections, work, strict=True)))
        return clients * requests * size / (time.monotonic() - began)


async def pace(endpoint: Endpoint, events: int, per_second: float) -> dict[int, Published]:
    """Returns the times of each position. A late response does not delay the next event."""
    times: dict[int, Published] = {}

    async def publish(request: bytes) -> None:
        sent = time.monotonic()
        client = idle.pop() if idle else await stack.enter_async_context(connected(endpoint))
        response = msgspec.json.decode(await client.send(request))
        times[response["data"][0]["position"]] = Published(sent, time.monotonic())
        idle.append(client)

    requests, tasks = _requests(endpoint, 0, events, 1), []
    async with AsyncExitStack() as stack:
        idle, began = [await stack.enter_async_context(connected(endpoint))], time.monotonic()
        for number, request in enumerate(requests):
            await asyncio.sleep(began + number / per_second - time.monotonic())
            tasks.append(asyncio.create_task(publish(request)))
        await asyncio.gather(*tasks)
    return times


def _run(load: Callable[..., Coroutine[Any, Any, T]], *arguments: object) -> T:
    return uvloop.run(asyncio.wait_for(load(*arguments), _DEADLINE_SECONDS))


class Generator:
    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool = pool

    async def run(self, load: Callable[..., Coroutine[Any, Any, T]], *arguments: object) -> T:
        return await asyncio.wrap_future(self._pool.submit(_run, load, *arguments))


@contextmanager
def running_generator() -> Iterator[Generator]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield Generator(pool)

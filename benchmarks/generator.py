"""The load generator: bare connections in a process of their own."""

import asyncio
import multiprocessing
import signal
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import urlsplit

import msgspec
import uvloop

from benchmarks.arrivals import WrongResult
from benchmarks.events import draft, padding
from benchmarks.wire import Messages

T = TypeVar("T")

_DEADLINE_SECONDS = 300


@dataclass(frozen=True)
class Endpoint:
    url: str
    key: str = "none"

    def request(self, body: bytes) -> bytes:
        parts = urlsplit(self.url)
        head = (
            f"POST {parts.path} HTTP/1.1\r\nHost: {parts.netloc}\r\n"
            f"Authorization: Bearer {self.key}\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
        )
        return head.encode() + body


class _Client(Messages):
    """Sends each request as soon as the one before is answered."""

    def __init__(self) -> None:
        super().__init__()
        self._requests: Iterator[bytes] = iter(())
        self._done: asyncio.Future[bytes] | None = None

    def send(self, requests: list[bytes]) -> asyncio.Future[bytes]:
        """Gives the body of the last answer."""
        self._requests, self._done = iter(requests), asyncio.get_running_loop().create_future()
        self.transport.write(next(self._requests))
        return self._done

    def wants_body(self, head: bytes) -> bool:
        return True

    def message_received(self, head: bytes, body: bytes) -> None:
        if not head.startswith(b"http/1.1 2"):
            self._fail(f"A publish was refused: {head[:12]!r} {body[:300]!r}")
        elif request := next(self._requests, None):
            self.transport.write(request)
        elif self._done:
            self._done.set_result(body)

    def connection_lost(self, error: Exception | None) -> None:
        self._fail("A connection was closed before its answer")

    def _fail(self, why: str) -> None:
        if self._done and not self._done.done():
            self._done.set_exception(WrongResult(why))


async def _connect(endpoint: Endpoint) -> _Client:
    port = urlsplit(endpoint.url).port
    assert port
    return (await asyncio.get_running_loop().create_connection(_Client, "127.0.0.1", port))[1]


def _requests(endpoint: Endpoint, client: int, requests: int, size: int) -> list[bytes]:
    rest = padding()
    drafts = [draft(client, number, rest) for number in range(requests * size)]
    if size > 1:
        drafts = [b"[%b]" % b",".join(drafts[n : n + size]) for n in range(0, len(drafts), size)]
    return [endpoint.request(body) for body in drafts]


async def flood(endpoint: Endpoint, clients: int, requests: int, size: int) -> float:
    """Each client sends `requests` of `size` events, built beforehand. Returns events a second."""
    work = {
        await _connect(endpoint): _requests(endpoint, n, requests, size) for n in range(clients)
    }
    began = time.monotonic()
    await asyncio.gather(*(client.send(its) for client, its in work.items()))
    seconds = time.monotonic() - began
    for client in work:
        client.transport.close()
    return clients * requests * size / seconds


async def pace(endpoint: Endpoint, events: int, per_second: float) -> dict[int, float]:
    """When each position was published. A late answer does not delay the next event."""
    idle, sent_at = [await _connect(endpoint)], {}

    async def publish(request: bytes) -> None:
        now = time.monotonic()
        client = idle.pop() if idle else await _connect(endpoint)
        answer = msgspec.json.decode(await client.send([request]))
        sent_at[answer["data"][0]["position"]] = now
        idle.append(client)

    requests, tasks = _requests(endpoint, 0, events, 1), []
    began = time.monotonic()
    for number, request in enumerate(requests):
        await asyncio.sleep(began + number / per_second - time.monotonic())
        tasks.append(asyncio.create_task(publish(request)))
    await asyncio.gather(*tasks)
    for client in idle:
        client.transport.close()
    return sent_at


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

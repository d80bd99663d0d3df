"""The receiver: a bare protocol in a process of its own, which notes when each request arrives."""

import asyncio
import gc
import multiprocessing
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from multiprocessing.connection import Connection
from typing import Any

import msgspec
import uvloop

from benchmarks.arrivals import Arrivals
from benchmarks.wire import Messages, header_number

_OK = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"
# With no request for this long, the sender has given up.
_STALL_SECONDS = 30


@dataclass(frozen=True)
class Plan:
    """How a path is answered, and the position with which it is complete."""

    last: int
    read_bodies: bool = False
    delay: float = 0
    hang: bool = False


class _Body(msgspec.Struct):
    """An envelope or a batch."""

    position: int = 0
    events: "list[_Body] | None" = None


@dataclass
class _Path:
    plan: Plan
    arrivals: Arrivals = field(default_factory=Arrivals)
    complete: asyncio.Event = field(default_factory=asyncio.Event)


class _Requests(Messages):
    def __init__(self, server: "_Server") -> None:
        super().__init__()
        self._server = server
        self._path: _Path | None = None

    def wants_body(self, head: bytes) -> bool:
        self._path = self._server.paths.get(head.split(b" ", 2)[1].decode())
        return self._path is not None and self._path.plan.read_bodies

    def message_received(self, head: bytes, body: bytes) -> None:
        path = self._path
        if path is None:
            self.answer()
            return
        position = header_number(head, b"\ninorder-position:")
        path.arrivals.times.append(time.monotonic())
        path.arrivals.positions.append(position)
        if body:
            decoded = msgspec.json.decode(body, type=_Body)
            path.arrivals.events += [event.position for event in decoded.events or [decoded]]
        if path.plan.hang:
            self._server.hanging.append(self)
        elif path.plan.delay:
            asyncio.get_running_loop().call_later(path.plan.delay, self.answer)
        else:
            self.answer()
        if position >= path.plan.last:
            path.complete.set()

    def answer(self) -> None:
        if not self.transport.is_closing():
            self.transport.write(_OK)


class _Server:
    """The other end of `Receiver`."""

    def __init__(self) -> None:
        self.paths: dict[str, _Path] = {}
        self.hanging: list[_Requests] = []

    async def expect(self, paths: list[str], plan: Plan) -> None:
        self.paths |= {path: _Path(plan) for path in paths}

    async def wait(self, paths: list[str]) -> list[Arrivals]:
        for path in (self.paths[each] for each in paths):
            seen = -1
            while not path.complete.is_set() and seen < len(path.arrivals.times):
                seen = len(path.arrivals.times)
                with suppress(TimeoutError):
                    await asyncio.wait_for(path.complete.wait(), _STALL_SECONDS)
            if not path.complete.is_set():
                break
        return [self.paths[each].arrivals for each in paths]

    async def take(self, paths: list[str]) -> list[Arrivals]:
        taken = [self.paths.pop(each) for each in paths]
        while taken[0].plan.hang and self.hanging:
            self.hanging.pop().answer()
        return [path.arrivals for path in taken]


async def _serve(listener: socket.socket, pipe: Connection) -> None:
    server = _Server()
    loop = asyncio.get_running_loop()
    await loop.create_server(lambda: _Requests(server), sock=listener, backlog=1024)
    with suppress(EOFError, BrokenPipeError):  # The benchmark has ended.
        while True:
            method, arguments = await asyncio.to_thread(pipe.recv)
            pipe.send(await getattr(server, method)(*arguments))


def _main(listener: socket.socket, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()
    uvloop.run(_serve(listener, pipe))


class Receiver:
    """Takes one call at a time. Its times are on the monotonic clock, which processes share."""

    def __init__(self, port: int, pipe: Connection) -> None:
        self.url = f"http://127.0.0.1:{port}"
        self._pipe = pipe
        self._numbers = count(1)

    def new_path(self) -> str:
        return f"/{next(self._numbers)}"

    async def expect(self, paths: list[str], plan: Plan) -> None:
        await self._call("expect", paths, plan)

    async def wait(self, paths: list[str]) -> list[Arrivals]:
        """Until every path is complete, or one has stalled."""
        return list(await self._call("wait", paths))

    async def take(self, paths: list[str]) -> list[Arrivals]:
        """Stops recording the paths, and answers their requests that hang."""
        return list(await self._call("take", paths))

    async def _call(self, method: str, *arguments: object) -> Any:
        self._pipe.send((method, arguments))
        return await asyncio.to_thread(self._pipe.recv)


@contextmanager
def running_receiver() -> Iterator[Receiver]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    with socket.create_server(("127.0.0.1", 0), backlog=1024) as listener, theirs:
        port = listener.getsockname()[1]
        process = context.Process(target=_main, args=(listener, theirs), daemon=True)
        process.start()
    try:
        yield Receiver(port, ours)
    finally:
        process.terminate()
        process.join()

"""The receiver: a bare protocol in a process of its own, which notes when each request arrives."""

import asyncio
import gc
import multiprocessing
import resource
import signal
import socket
import ssl
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from multiprocessing.connection import Connection
from typing import Any

import msgspec
import uvloop

from benchmarks.arrivals import Arrivals, Lanes
from benchmarks.wire import Messages, header_number
from tests.support.tls import Authority

_RESPONSE = b"HTTP/1.1 %d Status\r\nContent-Length: 0\r\n\r\n"
_OK = _RESPONSE % 200
# With no request for this long, the sender has given up.
_STALL_SECONDS = 30
_BACKLOG = 4096


@dataclass(frozen=True)
class Plan:
    """How the receiver treats a path."""

    # The path is complete once requests have ended at all of these positions, or at the first
    # request if there are none.
    until: frozenset[int] = frozenset()
    read_bodies: bool = False
    delay: float = 0
    # Stops reading after the head, and never responds.
    hang: bool = False
    failing_lane: int | None = None
    failure: int = 503


class _Body(msgspec.Struct):
    """An envelope or a batch."""

    position: int = 0
    events: "list[_Body] | None" = None


class _Path:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.lanes: Lanes = defaultdict(Arrivals)
        self.requests = 0
        self.complete = asyncio.Event()
        self.hanging: list[_Requests] = []
        self._awaited = set(plan.until)

    def record(self, head: bytes, body: bytes) -> int:
        """Returns the request's lane."""
        lane = header_number(head, b"\ninorder-lane:")
        arrivals, position = self.lanes[lane], header_number(head, b"\ninorder-position:")
        arrivals.times.append(time.monotonic())
        arrivals.positions.append(position)
        if body:
            decoded = msgspec.json.decode(body, type=_Body)
            arrivals.events += [event.position for event in decoded.events or [decoded]]
        self.requests += 1
        self._awaited.discard(position)
        if not self._awaited:
            self.complete.set()
        return lane


class _Requests(Messages):
    def __init__(self, paths: dict[str, _Path]) -> None:
        super().__init__()
        self._paths = paths
        self._path: _Path | None = None
        self._unanswered = False

    def head_received(self, head: bytes) -> bool:
        path = self._path = self._paths.get(head.split(b" ", 2)[1].decode())
        if path and path.plan.hang:
            path.record(head, b"")
            path.hanging.append(self)
            self.transport.pause_reading()
        return path is not None and path.plan.read_bodies

    def message_received(self, head: bytes, body: bytes) -> None:
        if (path := self._path) is None:
            self._respond()
        elif path.plan.hang:
            self._unanswered = True
        elif path.record(head, body) == path.plan.failing_lane:
            self._respond(_RESPONSE % path.plan.failure)
        elif path.plan.delay:
            asyncio.get_running_loop().call_later(path.plan.delay, self._respond)
        else:
            self._respond()

    def stop_hanging(self) -> None:
        self._path = None
        if not self.transport.is_closing():
            self.transport.resume_reading()
        if self._unanswered:
            self._unanswered = False
            self._respond()

    def _respond(self, response: bytes = _OK) -> None:
        if not self.transport.is_closing():
            self.transport.write(response)


class _Server:
    """The other end of `Receiver`."""

    def __init__(self) -> None:
        self.paths: dict[str, _Path] = {}

    async def expect(self, paths: list[str], plan: Plan) -> None:
        self.paths |= {path: _Path(plan) for path in paths}

    async def wait(self, paths: list[str]) -> bool:
        for path in (self.paths[each] for each in paths):
            seen = -1
            while not path.complete.is_set() and seen < path.requests:
                seen = path.requests
                with suppress(TimeoutError):
                    await asyncio.wait_for(path.complete.wait(), _STALL_SECONDS)
            if not path.complete.is_set():
                return False
        return True

    async def take(self, paths: list[str]) -> list[Lanes]:
        taken = [self.paths.pop(each) for each in paths]
        for connection in (connection for path in taken for connection in path.hanging):
            connection.stop_hanging()
        return [path.lanes for path in taken]


async def _serve(plain: socket.socket, secure: socket.socket, pem: str, pipe: Connection) -> None:
    server, loop = _Server(), asyncio.get_running_loop()
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    with tempfile.NamedTemporaryFile("w") as file:
        print(pem, file=file, flush=True)
        tls.load_cert_chain(file.name)
    for listener, context in ((plain, None), (secure, tls)):
        await loop.create_server(
            lambda: _Requests(server.paths), sock=listener, ssl=context, backlog=_BACKLOG
        )
    with suppress(EOFError, BrokenPipeError):  # The benchmark has ended.
        while True:
            method, arguments = await asyncio.to_thread(pipe.recv)
            pipe.send(await getattr(server, method)(*arguments))


def _main(*arguments: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()
    uvloop.run(_serve(*arguments))


class Receiver:
    """Takes one call at a time. Its times are on the monotonic clock, which processes share."""

    def __init__(self, port: int, tls_port: int, authority: str, pipe: Connection) -> None:
        self.url = f"http://127.0.0.1:{port}"
        self.tls_url = f"https://127.0.0.1:{tls_port}"
        # The certificate that a client of `tls_url` must trust.
        self.authority = authority
        self._pipe = pipe
        self._numbers = count(1)

    def new_path(self) -> str:
        return f"/{next(self._numbers)}"

    async def expect(self, paths: list[str], plan: Plan) -> None:
        await self._call("expect", paths, plan)

    async def wait(self, paths: list[str]) -> bool:
        """Returns true when every path is complete, or false when one has stalled."""
        return bool(await self._call("wait", paths))

    async def take(self, paths: list[str]) -> list[Lanes]:
        """Stops recording the paths, and responds to their requests that hang."""
        return list(await self._call("take", paths))

    async def _call(self, method: str, *arguments: object) -> Any:
        self._pipe.send((method, arguments))
        return await asyncio.to_thread(self._pipe.recv)


def allow_many_connections() -> None:
    """Raises this process's limit on open files, and with it that of its children."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 20_000 if hard == resource.RLIM_INFINITY else min(hard, 20_000)
    resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


@contextmanager
def running_receiver() -> Iterator[Receiver]:
    context, authority = multiprocessing.get_context("spawn"), Authority()
    ours, theirs = context.Pipe()
    plain, secure = (socket.create_server(("127.0.0.1", 0), backlog=_BACKLOG) for _ in range(2))
    with plain, secure, theirs:
        receiver = Receiver(plain.getsockname()[1], secure.getsockname()[1], authority.pem, ours)
        arguments = (plain, secure, "".join(authority.issue("receiver")), theirs)
        process = context.Process(target=_main, args=arguments, daemon=True)
        process.start()
    try:
        yield receiver
    finally:
        process.terminate()
        process.join()

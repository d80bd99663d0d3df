"""Just enough HTTP/1.1 for the receiver, the load generator and the floors.

It is a bare asyncio protocol on kept-alive connections, like Inorder's sender.
"""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import cast
from urllib.parse import urlsplit

from benchmarks.arrivals import WrongResult


def header_number(head: bytes, name: bytes) -> int:
    """`head` is in lower case and ends with a line break. A missing header counts as 0."""
    start = head.find(name)
    return int(head[start + len(name) : head.index(b"\r", start)]) if start >= 0 else 0


class Messages(asyncio.Protocol):
    """Cuts a connection into messages. The other end sends one, and waits for its turn."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self._head = b""
        self._missing: int | None = None
        self._body: list[bytes] | None = None

    def head_received(self, head: bytes) -> bool:
        """Returns whether the body is wanted."""
        raise NotImplementedError

    def message_received(self, head: bytes, body: bytes) -> None:
        raise NotImplementedError

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        start = 0
        if self._missing is None:
            data = self._head + data
            end = data.find(b"\r\n\r\n")
            if end < 0:
                self._head = data
                return
            self._head, start = data[: end + 2].lower(), end + 4
            self._missing = header_number(self._head, b"\ncontent-length:")
            self._body = [] if self.head_received(self._head) else None
        self._missing -= len(data) - start
        if self._body is not None:
            self._body.append(data[start:])
        if self._missing <= 0:
            head, self._head, self._missing = self._head, b"", None
            self.message_received(head, b"".join(self._body or ()))


@dataclass(frozen=True)
class Endpoint:
    """A URL on loopback, and the header lines that every request to it has."""

    url: str
    headers: bytes = b""

    @cached_property
    def _start(self) -> bytes:
        parts = urlsplit(self.url)
        start = f"POST {parts.path} HTTP/1.1\r\nHost: {parts.netloc}\r\n"
        return b"%bContent-Type: application/json\r\n%b" % (start.encode(), self.headers)

    def request(self, body: bytes, headers: bytes = b"") -> bytes:
        return b"%b%bContent-Length: %d\r\n\r\n%b" % (self._start, headers, len(body), body)


class Client(Messages):
    """Sends each request as soon as the one before has its response."""

    def __init__(self, endpoint: Endpoint, status: bytes) -> None:
        super().__init__()
        self.endpoint = endpoint
        self._expected = b"http/1.1 " + status
        self._loop = asyncio.get_running_loop()
        self._requests: Iterator[bytes] = iter(())
        self._done: asyncio.Future[bytes] | None = None

    def send(self, *requests: bytes) -> asyncio.Future[bytes]:
        """Gives the body of the last response."""
        self._requests, self._done = iter(requests), self._loop.create_future()
        self.transport.write(next(self._requests))
        return self._done

    def head_received(self, head: bytes) -> bool:
        return True

    def message_received(self, head: bytes, body: bytes) -> None:
        if not head.startswith(self._expected):
            self._fail(f"{self.endpoint.url} returned {head[9:12].decode()}: {body[:300]!r}")
        elif request := next(self._requests, None):
            self.transport.write(request)
        elif self._done and not self._done.done():
            self._done.set_result(body)

    def connection_lost(self, error: Exception | None) -> None:
        self._fail(f"{self.endpoint.url} closed a connection before its response")

    def _fail(self, why: str) -> None:
        if self._done and not self._done.done():
            self._done.set_exception(WrongResult(why))


@asynccontextmanager
async def connected(endpoint: Endpoint, status: bytes = b"2") -> AsyncIterator[Client]:
    """`status` is how the status of every response must begin."""
    port, loop = urlsplit(endpoint.url).port, asyncio.get_running_loop()
    assert port
    _, client = await loop.create_connection(lambda: Client(endpoint, status), "127.0.0.1", port)
    try:
        yield client
    finally:
        client.transport.abort()

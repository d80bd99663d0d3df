"""Just enough HTTP/1.1 for the receiver and the load generator, which must cost next to nothing."""

import asyncio
from typing import cast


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

    def wants_body(self, head: bytes) -> bool:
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
            self._body = [] if self.wants_body(self._head) else None
        self._missing -= len(data) - start
        if self._body is not None:
            self._body.append(data[start:])
        if self._missing <= 0:
            head, self._head, self._missing = self._head, b"", None
            self.message_received(head, b"".join(self._body or ()))

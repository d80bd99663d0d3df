"""Reads one HTTP/1.1 response, leniently.

The status line decides. The rest is read only for an excerpt, and to learn whether the connection
can be used again. General parsers reject a whole response for a wrong length or a bad header, and
a receiver that has handled the event would then get it again.
"""

import re

from systems.outbound.faults import Disconnected

_MOST_HEAD_BYTES = 128 << 10
_MOST_INTERIM = 100
_NOT_HTTP = "The receiver's response was not valid HTTP"

_STATUS = re.compile(rb"HTTP/(\d(?:\.\d)?)[ \t]+([1-9]\d\d)(?=\D)", re.IGNORECASE)
_START_OF_STATUS = re.compile(rb"\s*(H(T(T(P(/[\d.]{0,3}[ \t]*\d{0,3})?)?)?)?)?", re.IGNORECASE)
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_FRAMING = re.compile(rb"\n(content-length|transfer-encoding|connection):([^\n]*)")
_CHUNK = re.compile(rb"([0-9a-fA-F]{1,15})[^\n]*\n")


class ResponseReader:
    __slots__ = (
        *("_buffer", "_chunked", "_interim", "_length", "_limit", "_reused", "_tunnel"),
        *("body", "done", "head", "in_body", "in_doubt", "status"),
    )

    def __init__(self, limit: int, *, reused: bool, tunnel: bool = False) -> None:
        self.status = 0
        self.head = self.body = b""
        self.in_body = self.done = False
        # If so, the connection is closed after this response.
        self.in_doubt = False
        self._limit = limit
        self._reused = reused
        self._tunnel = tunnel
        self._buffer = b""
        self._interim = 0
        self._length: int | None = None
        self._chunked = False

    def feed(self, data: bytes) -> None:
        """Raises Disconnected if no status line can come any more."""
        if self.done:
            self.in_doubt = True
            return
        self._buffer += data
        if not self.in_body and not self._read_head():
            return
        if self._chunked:
            self._read_chunks()
        elif self._length is not None and len(self._buffer) >= self._length:
            self.body, self.done = self._buffer, True
            self.in_doubt |= len(self._buffer) > self._length
        else:
            self.body = self._buffer
        if not self.done and len(self._buffer) >= self._limit:
            self.give_up()

    def give_up(self) -> None:
        """Settles for what has arrived."""
        self.done = self.in_doubt = True
        if not self.status and (line := _STATUS.match(self._buffer + b"\n")):
            self.status = int(line[2]) if line[2] >= b"200" else 0

    def headers(self) -> dict[str, str]:
        """The names are in lower case. Of a repeated header, the first value counts."""
        found: dict[str, str] = {}
        for line in self.head.decode(errors="replace").split("\n")[1:]:
            name, colon, value = line.partition(":")
            if colon:
                found.setdefault(name.strip().lower(), value.strip())
        return found

    def _read_head(self) -> bool:
        while line := _STATUS.match(self._buffer) or self._find_status():
            buffer, status = self._buffer, int(line[2])
            end = _END_OF_HEAD.search(buffer, line.end())
            final = status >= 200 or status == 101
            if final:
                self.status = status
                self.head = buffer[line.start() : end.start() if end else _MOST_HEAD_BYTES]
            if end is None:
                break
            self._buffer = buffer[end.end() :]
            if final:
                self.in_body = True
                self.in_doubt |= line[1] != b"1.1"
                self._read_framing()
                return True
            self._interim += 1
            if self._interim > _MOST_INTERIM:
                raise Disconnected(_NOT_HTTP)
        if len(self._buffer) > _MOST_HEAD_BYTES:
            if not self.status:
                raise Disconnected(_NOT_HTTP)
            self.give_up()
        return False

    def _find_status(self) -> re.Match[bytes] | None:
        """On a reused connection, the end of an overlong earlier response may come first."""
        line = _STATUS.search(self._buffer)
        before = self._buffer[: line.start()] if line else self._buffer
        if not self._reused and not _START_OF_STATUS.fullmatch(before):
            raise Disconnected(_NOT_HTTP)
        self.in_doubt |= line is not None
        return line

    def _read_framing(self) -> None:
        framings = 0
        for name, value in _FRAMING.findall(self.head.lower()):
            value = value.strip()
            if name == b"connection":
                self.in_doubt |= b"close" in value
                continue
            framings += 1
            if name == b"transfer-encoding":
                self._chunked = value.endswith(b"chunked")
            elif value.isdigit() and len(value) < 16:
                self._length = int(value)
        if self.status in (101, 204, 304) or self._tunnel:
            # These have no body. A server that announces one may send it all the same.
            self.in_doubt |= self.status == 101 or (framings > 0 and self._length != 0)
            self._length, self._chunked = 0, False
        self.in_doubt |= framings > 1

    def _read_chunks(self) -> None:
        buffer, at, chunks = self._buffer, 0, []
        while size_line := _CHUNK.match(buffer, at):
            size, start = int(size_line[1], 16), size_line.end()
            if size == 0:
                if end := _END_OF_HEAD.search(buffer, start - 1):
                    self.done = True
                    self.in_doubt |= end.end() < len(buffer)
                break
            chunks.append(buffer[start : start + size])
            at = start + size + 2
            if at <= len(buffer) and buffer[at - 2 : at] != b"\r\n":
                self.give_up()
                break
        else:
            if buffer.find(b"\n", at) >= 0:  # This line is no chunk's size.
                chunks.append(buffer[at:])
                self.give_up()
        self.body = b"".join(chunks)

"""One connection to a receiver, which carries one request at a time.

TLS runs here, on the `ssl` module's memory buffers, and not in the event loop's transport. That
keeps a stalled upload to a few kilobytes, and it keeps the receiver's alert, which says why the
receiver refused a certificate.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import cast

from systems.outbound.faults import Disconnected
from systems.outbound.response_reader import ResponseReader

# A body is written a slice at a time, so that it is never copied whole.
_SLICE_BYTES = 256 << 10
_TLS_SLICE_BYTES = 32 << 10
_TLS_RECORD_BYTES = 16 << 10
# How long the rest of a response may take once its status line has arrived.
_HEAD_SECONDS = 1
_BODY_SECONDS = 0.25
_NOTHING = memoryview(b"")


class HandshakeCut(Disconnected):
    """The receiver hung up during the TLS handshake, or instead of confirming it."""


class Connection(asyncio.Protocol):
    def __init__(self, key: Hashable, on_closed: Callable[["Connection"], None]) -> None:
        self.key = key
        self.closed = False
        # It has carried a response.
        self.reused = False
        self.reusable = False
        # It leads to a proxy that forwards the request, and not through a tunnel.
        self.forwarded = False
        # Ends the work under way with an error. The dialer replaces it while it connects.
        self.interrupt: Callable[[Exception], None] = self.close
        self._on_closed = on_closed
        self._error: Exception | None = None
        self._loop = asyncio.get_running_loop()
        self._socket: socket.socket | None = None
        self._transport: asyncio.Transport | None = None
        self._tls: ssl.SSLObject | None = None
        self._handshaking = self._unconfirmed = False
        self._waiter: asyncio.Future[None] | None = None
        self._reader: ResponseReader | None = None
        self._patient = False
        self._grace: asyncio.TimerHandle | None = None
        self._grace_for_body = False
        self._unsent = _NOTHING
        self._paused = False

    async def attach(self, connected: socket.socket) -> None:
        self._socket = connected
        try:
            await self._loop.create_connection(lambda: self, sock=connected)
        except BaseException:
            self.close()
            connected.close()
            raise

    async def start_tls(self, context: ssl.SSLContext, host: str) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, False, host.rstrip("."))
        self._handshaking = self._unconfirmed = True
        if self.closed:
            raise HandshakeCut
        self._waiter = waiter = self._loop.create_future()
        self.data_received(b"")
        await waiter

    async def exchange(
        self, head: bytes, body: bytes, reader: ResponseReader, deadline: float, patient: bool
    ) -> None:
        """Returns once `reader` has a status. If `patient`, the body has until the deadline."""
        self.reusable = False
        if self.closed:
            raise self._error or self._disconnected()
        self._waiter = waiter = self._loop.create_future()
        self._reader, self._patient = reader, patient
        timer = self._loop.call_at(deadline, self._expire)
        try:
            if len(body) <= _TLS_RECORD_BYTES:
                self._write(head + body)
            else:
                self._write(head)
                self._unsent = memoryview(body)
                self._send_more()
            await waiter
        finally:
            timer.cancel()
            if self._grace:
                self._grace.cancel()
            self._waiter = self._reader = self._grace = None
            unfinished, self._unsent = self._paused or bool(self._unsent), _NOTHING
        self.reusable = not (reader.in_doubt or unfinished or self.closed or self.forwarded)

    def close(self, error: Exception | None = None) -> None:
        """A request that has its status line ends with that, and any other with the error."""
        if self.closed:
            return
        if self._tls and not (error or self._handshaking or self._paused):
            with suppress(ssl.SSLError):
                self._tls.unwrap()
            self._flush_tls()
        self.closed, self._error = True, error
        if self._transport:
            # A plain close would keep unsent bytes, and the socket, until somebody read them.
            self._transport.abort()
        if self._reader:
            self._reader.give_up()
        if self._waiter and not self._waiter.done():
            if self._reader and self._reader.status:
                self._waiter.set_result(None)
            else:
                self._waiter.set_exception(error or self._disconnected())
        self._on_closed(self)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(high=0)
        if self.closed:
            self._transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        # A write can fail while the response that explains it is still unread.
        if error and self._socket and not self.closed:
            self._transport = None
            with suppress(OSError):
                if last := self._socket.recv(_SLICE_BYTES):
                    self.data_received(last)
        self._transport = None
        self.close(self._disconnected())

    def pause_writing(self) -> None:
        self._paused = True

    def resume_writing(self) -> None:
        self._paused = False
        self._loop.call_soon(self._continue)

    def data_received(self, data: bytes) -> None:
        try:
            if self._tls:
                self._decrypt(self._tls, data)
            else:
                self._read(data)
        except (ssl.SSLError, Disconnected) as error:
            self.close(error)

    def _decrypt(self, tls: ssl.SSLObject, data: bytes) -> None:
        self._incoming.write(data)
        try:
            if self._handshaking:
                tls.do_handshake()
                self._handshaking = False
                # In TLS 1.3 the server judges the client's certificate only after this point.
                self._unconfirmed = tls.version() == "TLSv1.3"
                self._wake()
            else:
                self._unconfirmed = False
            while self._incoming.pending and not self.closed:
                if not (plain := tls.read(_TLS_RECORD_BYTES)):
                    raise self._disconnected()
                self._read(plain)
        except ssl.SSLWantReadError:
            pass
        finally:
            if self._outgoing.pending:
                self._flush_tls()
        if self._unsent:  # A renegotiation may have held it up.
            self._send_more()

    def _read(self, data: bytes) -> None:
        reader = self._reader
        if reader is None:  # Nothing was asked, and this must not pass for the next response.
            raise self._disconnected()
        reader.feed(data)
        if reader.done:
            self._finish_if_sent(reader)
        elif reader.status and not self._patient:
            self._allow_grace(reader)

    def _allow_grace(self, reader: ResponseReader) -> None:
        if self._grace:
            if self._grace_for_body or not reader.in_body:
                return
            self._grace.cancel()
        self._grace_for_body = reader.in_body
        seconds = _BODY_SECONDS if reader.in_body else _HEAD_SECONDS
        self._grace = self._loop.call_later(seconds, self._end_grace, reader)

    def _end_grace(self, reader: ResponseReader) -> None:
        reader.give_up()
        self._finish_if_sent(reader)

    def _finish_if_sent(self, reader: ResponseReader) -> None:
        """A receiver that accepts early may still want the rest of the body."""
        if not (self._paused or self._unsent) or reader.status >= 300:
            self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _expire(self) -> None:
        self.close(TimeoutError())

    def _continue(self) -> None:
        self._send_more()
        if self._reader and self._reader.done:
            self._finish_if_sent(self._reader)

    def _send_more(self) -> None:
        size = _TLS_SLICE_BYTES if self._tls else _SLICE_BYTES
        try:
            while self._unsent and not self._paused and self._writable:
                self._write(self._unsent[:size])
                self._unsent = self._unsent[size:]
        except ssl.SSLWantReadError:
            self._flush_tls()
        except ssl.SSLError as error:
            self.close(error)

    def _write(self, data: bytes | memoryview) -> None:
        if self._tls:
            self._tls.write(data)
            data = self._outgoing.read()
        if self._transport and not self._transport.is_closing():
            self._transport.write(data)

    def _flush_tls(self) -> None:
        if self._transport and self._writable:
            self._transport.write(self._outgoing.read())

    @property
    def _writable(self) -> bool:
        return self._transport is not None and not self._transport.is_closing()

    def _disconnected(self) -> Disconnected:
        if self._unconfirmed:
            return HandshakeCut()
        return Disconnected("The receiver closed the connection without a response")

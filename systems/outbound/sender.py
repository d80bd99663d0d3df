"""The HTTP client. A receiver's failure is a returned `Response`; an exception is our own fault."""

import errno
import os
import socket
import ssl
import time
from collections.abc import Mapping
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

import aiohttp
from aiohttp.http import HttpProcessingError, RawResponseMessage
from msgspec import Struct

from base.errors import InorderError
from systems.outbound.exchange import Endpoint, exchange
from systems.outbound.guard import Guard, refusal
from systems.outbound.stalls import Stalls

EXCERPT_BYTES = 1024
_OUR_ERRNOS = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}
_CLOSED = (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, ConnectionError)


class OwnFault(InorderError):
    """A request failed because of this process or its machine. It spends no retry."""

    code = "own_fault"


class Response(Struct, gc=False):
    status: int | None = None
    error: str | None = None
    excerpt: str | None = None
    retry_after: str | None = None
    # The guard refused the address: trying again would change nothing.
    refused: bool = False
    # Of a failure only, bounded and without secrets.
    headers: dict[str, str] | None = None

    @property
    def accepted(self) -> bool:
        return self.error is None


@dataclass(slots=True)
class _Dialling:
    """What happened when one request asked for sockets."""

    opened: bool = False
    refused: str | None = None


_dialling: ContextVar[_Dialling] = ContextVar("dialling")


class Sender:
    def __init__(self, guard: Guard, stalls: Stalls) -> None:
        self._guard = guard
        self._stalls = stalls
        # c-ares, because a few slow names would fill the threads of the default resolver.
        self._resolver = aiohttp.AsyncResolver()
        self._kept_alive = self._connector(force_close=False)
        self._fresh = self._connector(force_close=True)

    async def close(self) -> None:
        await self._kept_alive.close()
        await self._fresh.close()
        await self._resolver.close()

    async def post(
        self, endpoint: Endpoint, headers: Mapping[str, str], body: bytes, seconds: float
    ) -> Response:
        dialling = _Dialling()
        _dialling.set(dialling)
        stalled, began = self._stalls.total(), time.monotonic()
        try:
            try:
                response = await exchange(self._kept_alive, endpoint, headers, body, seconds)
            except _CLOSED as error:
                left = began + seconds - time.monotonic()
                if dialling.opened or isinstance(error, aiohttp.ClientConnectorError) or left <= 0:
                    raise
                # The receiver had closed an idle connection, and maybe its others too.
                response = await exchange(self._fresh, endpoint, headers, body, left)
        except (aiohttp.ClientError, HttpProcessingError, OSError) as error:
            if getattr(error, "errno", None) in _OUR_ERRNOS:
                raise OwnFault(f"This machine is out of resources: {_reason(error)}") from error
            self._raise_if_paused(stalled, seconds)
            if dialling.refused and not dialling.opened:
                return Response(error=refusal(dialling.refused), refused=True)
            return Response(error=_describe(error, seconds))
        answer = _answer(*response)
        if answer.status == HTTPStatus.REQUEST_TIMEOUT:  # The receiver tired of waiting for us.
            self._raise_if_paused(stalled, seconds)
        return answer

    def _raise_if_paused(self, stalled_before: float, seconds: float) -> None:
        if self._stalls.total() - stalled_before > min(seconds / 4, 1):
            raise OwnFault("This process was paused during a request")

    def _connector(self, *, force_close: bool) -> aiohttp.TCPConnector:
        # No limit: a request that waited for a slot would pay for another system's hang.
        return aiohttp.TCPConnector(
            limit=0,
            force_close=force_close,
            resolver=self._resolver,
            socket_factory=self._open_socket,
        )

    def _open_socket(self, address_info: Any) -> socket.socket:
        """The guard sits here, past every resolver, on the address that is about to be dialled."""
        family, kind, protocol, _, (host, *_) = address_info
        dialling = _dialling.get()
        if not self._guard.permits(host):
            dialling.refused = host
            raise PermissionError(errno.EACCES, "refused by the destination guard")
        dialling.opened = True
        return socket.socket(family, kind, protocol)


def _answer(message: RawResponseMessage, body: bytes) -> Response:
    excerpt = body.decode(errors="replace").replace("\0", "\ufffd") or None
    if 200 <= message.code < 300:
        return Response(message.code, None, excerpt)
    retry_after = message.headers.get("Retry-After")
    return Response(message.code, _describe_status(message.code), excerpt, retry_after)


def _describe_status(status: int) -> str:
    text = f"HTTP {status}"
    with suppress(ValueError):
        text += f" {HTTPStatus(status).phrase}"
    return f"{text}; redirects are not followed" if 300 <= status < 400 else text


def _describe(error: Exception, seconds: float) -> str:
    """In our own words: the client's messages quote the URL, which may hold a token."""
    if isinstance(error, TimeoutError):
        return f"Timed out after {seconds:g} seconds"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        cause = getattr(error.certificate_error, "verify_message", "it is not valid")
        return f"The TLS certificate was refused: {cause}"
    if isinstance(error, aiohttp.ClientSSLError | ssl.SSLError):
        cause = getattr(getattr(error, "os_error", error), "reason", None)
        return f"TLS failed: {cause or 'no handshake'}"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return f"The name {error.host} could not be resolved"
    if isinstance(error, aiohttp.ClientConnectorError):
        return f"Could not connect: {_reason(error)}"
    if isinstance(error, _CLOSED):
        return "The receiver closed the connection without an answer"
    return "The receiver's answer was not valid HTTP"


def _reason(error: Exception) -> str:
    number = getattr(error, "errno", None)
    return os.strerror(number).lower() if number else "no address answered"

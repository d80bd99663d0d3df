"""The HTTP client. A receiver's failure is a returned `Answer`; an exception is our own fault."""

import asyncio
import errno
import os
import socket
import ssl
import time
from collections.abc import Awaitable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from http import HTTPStatus
from typing import Any

import aiohttp
from msgspec import Struct
from yarl import URL

from streams.errors import InorderError
from systems.delivery.guard import Guard, refusal
from systems.delivery.stalls import Stalls

EXCERPT_BYTES = 1024
# Reading a short body to its end lets the connection be used again.
_MOST_TO_READ = 16384
_BODY_SECONDS = 0.25
_OUR_ERRNOS = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}
_CLOSED = (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, ConnectionError)


class OwnFault(InorderError):
    """A request failed because of this process or its machine. It spends no retry."""

    code = "own_fault"


class Answer(Struct, gc=False):
    status: int | None = None
    error: str | None = None
    excerpt: str | None = None
    retry_after: str | None = None
    # The guard refused the address: trying again would change nothing.
    refused: bool = False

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
        self._kept_alive = self._session(force_close=False)
        self._fresh = self._session(force_close=True)

    async def close(self) -> None:
        await self._kept_alive.close()
        await self._fresh.close()
        await self._resolver.close()

    async def post(
        self, url: URL, headers: Mapping[str, str], body: bytes, seconds: float
    ) -> Answer:
        dialling = _Dialling()
        _dialling.set(dialling)
        stalled, began = self._stalls.total(), time.monotonic()
        try:
            try:
                response = await _post(self._kept_alive, url, headers, body, seconds)
            except _CLOSED as error:
                left = began + seconds - time.monotonic()
                if dialling.opened or isinstance(error, aiohttp.ClientConnectorError) or left <= 0:
                    raise
                # The receiver had closed an idle connection, and maybe its others too.
                response = await _post(self._fresh, url, headers, body, left)
        except (aiohttp.ClientError, OSError) as error:
            if getattr(error, "errno", None) in _OUR_ERRNOS:
                raise OwnFault(f"This machine is out of resources: {_reason(error)}") from error
            self._own_up(stalled, seconds)
            if dialling.refused and not dialling.opened:
                return Answer(error=refusal(dialling.refused), refused=True)
            return Answer(error=_describe(error, seconds))
        try:
            if response.content.is_eof():  # The usual case, spared a timer.
                start = _all_of(response.content)
            else:
                start = await _start_of(response.content)
        finally:
            response.release()  # Closes the connection unless the body was read to its end.
        answer = _answer(response, start)
        if answer.status == HTTPStatus.REQUEST_TIMEOUT:  # The receiver tired of waiting for us.
            self._own_up(stalled, seconds)
        return answer

    def _own_up(self, stalled_before: float, seconds: float) -> None:
        if self._stalls.total() - stalled_before > min(seconds / 4, 1):
            raise OwnFault("This process was paused during a request")

    def _session(self, *, force_close: bool) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            # No limit: a request that waited for a slot would pay for another system's hang.
            connector=aiohttp.TCPConnector(
                limit=0,
                force_close=force_close,
                resolver=self._resolver,
                socket_factory=self._open_socket,
            ),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            read_bufsize=_MOST_TO_READ,
            max_field_size=65536,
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


def _post(
    session: aiohttp.ClientSession,
    url: URL,
    headers: Mapping[str, str],
    body: bytes,
    seconds: float,
) -> Awaitable[aiohttp.ClientResponse]:
    deadline = _deadline(seconds)
    return session.request(
        "POST", url, headers=headers, data=body, allow_redirects=False, timeout=deadline
    )


@lru_cache(maxsize=256)
def _deadline(seconds: float) -> aiohttp.ClientTimeout:
    # aiohttp would round a long one up to a whole second, and make many run out together.
    return aiohttp.ClientTimeout(total=seconds, ceil_threshold=float("inf"))


def _all_of(content: aiohttp.StreamReader) -> bytes:
    try:
        return content.read_nowait()
    except Exception:
        return b""


async def _start_of(content: aiohttp.StreamReader) -> bytes:
    """The status has decided. Whatever becomes of the body cannot change that."""
    body = b""
    with suppress(Exception):
        async with asyncio.timeout(_BODY_SECONDS):
            while len(body) < _MOST_TO_READ and (chunk := await content.readany()):
                body += chunk
    return body


def _answer(response: aiohttp.ClientResponse, body: bytes) -> Answer:
    excerpt = body[:_MOST_TO_READ].decode(errors="replace").replace("\0", "\ufffd") or None
    if 200 <= response.status < 300:
        return Answer(response.status, None, excerpt)
    retry_after = response.headers.get("Retry-After")
    return Answer(response.status, _describe_status(response.status), excerpt, retry_after)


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

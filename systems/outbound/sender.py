"""The HTTP client. It returns a receiver's failure as a `Response`, and raises Inorder's own."""

import asyncio
import ssl
from collections.abc import Callable, Mapping
from contextlib import suppress
from http import HTTPStatus

from msgspec import Struct

from systems.outbound.connection import Connection, HandshakeCut
from systems.outbound.dialer import LOGIN_STATUSES, Dialer, Proxy
from systems.outbound.endpoint import Endpoint, header_lines
from systems.outbound.faults import (
    Disconnected,
    NoResponse,
    OwnFault,
    Refused,
    raise_if_own,
    reason,
)
from systems.outbound.guard import Guard
from systems.outbound.pool import Descriptors, Pool
from systems.outbound.resolver import Resolver
from systems.outbound.response_reader import ResponseReader
from systems.outbound.stalls import Stalls
from systems.outbound.tls import ssl_reason

EXCERPT_BYTES = 1024
# Reading a short body to its end lets the connection be used again.
_MOST_TO_READ = 16 << 10
_MOST_TO_READ_WHOLE = 128 << 10
_NEEDS_CERTIFICATE = "The receiver requires a client certificate. Set the webhook's `tls`"
# The TLS alerts with which a server turns down a certificate that it was shown.
_CERTIFICATE_ALERTS = ("certificate", "unknown ca", "access denied")

# It is called for each request on the wire, so that no timestamp or delivery id is sent twice.
Headers = Callable[[], Mapping[str, str]]


class Response(Struct, gc=False):
    status: int | None = None
    error: str | None = None
    excerpt: str | None = None
    retry_after: str | None = None
    # The guard refused the address, so trying again would change nothing.
    refused: bool = False
    # Of a failure only. `Target.send` bounds them and hides secrets in them.
    headers: dict[str, str] | None = None

    @property
    def accepted(self) -> bool:
        return self.error is None


class Sender:
    def __init__(
        self,
        guard: Guard,
        stalls: Stalls,
        proxy: Proxy | None = None,
        descriptors: Descriptors | None = None,
    ) -> None:
        descriptors = descriptors or Descriptors.of_this_process()
        self._stalls = stalls
        self._proxy = proxy
        self._pool = Pool(descriptors.connections)
        self._dialer = Dialer(guard, Resolver(descriptors.lookups), proxy)
        self._now = asyncio.get_running_loop().time

    async def close(self) -> None:
        self._pool.close()

    async def post(
        self, endpoint: Endpoint, headers: Headers, body: bytes, seconds: float, whole: bool = False
    ) -> Response:
        """With `whole`, the caller needs the response's body, and not just an excerpt of it."""
        stalled, pool, left, fresh = self._stalls.total(), self._pool, seconds, False
        while True:
            # A wait for a descriptor is not the receiver's, so the deadline leaves it out.
            connection = pool.take(endpoint, fresh) or await pool.wait(endpoint, fresh)
            began, reused = self._now(), connection.reused
            reader = ResponseReader(_MOST_TO_READ_WHOLE if whole else _MOST_TO_READ, reused=reused)
            try:
                if not reused:
                    await self._dialer.dial(connection, endpoint, began + left, race=pool.roomy)
                head = self._head(connection, endpoint, headers(), len(body))
                await connection.exchange(head, body, reader, began + left, whole)
                break
            except (NoResponse, OSError) as error:
                left -= self._now() - began
                # The receiver had closed an idle connection, and maybe its others too.
                fresh = reused and left > 0 and isinstance(error, Disconnected | ssl.SSLError)
                if not fresh:
                    self._raise_if_paused(stalled, seconds)
                    cause = _describe(error, endpoint, seconds)
                    return Response(error=cause, refused=isinstance(error, Refused))
            finally:
                pool.release(connection, endpoint, began)
        excerpt = None
        if reader.body:
            kept = reader.body if whole else reader.body[:_MOST_TO_READ]
            excerpt = kept.decode(errors="replace").replace("\0", "\ufffd")
        if 200 <= reader.status < 300:
            return Response(reader.status, None, excerpt)
        if reader.status == HTTPStatus.REQUEST_TIMEOUT:  # The receiver gave up waiting.
            self._raise_if_paused(stalled, seconds)
        if connection.forwarded and reader.status in LOGIN_STATUSES:
            await self._dialer.check_login(endpoint, self._now() + seconds)
        received, cause = reader.headers(), _describe_status(reader.status, reader.body)
        return Response(reader.status, cause, excerpt, received.get("retry-after"), False, received)

    def _head(
        self, connection: Connection, endpoint: Endpoint, headers: Mapping[str, str], length: int
    ) -> bytes:
        target, lines = endpoint.path, header_lines(headers)
        if connection.forwarded and self._proxy:
            target, lines = endpoint.url, f"{lines}{self._proxy.headers}Connection: close\r\n"
        return (
            f"POST {target} HTTP/1.1\r\n{endpoint.headers}{lines}Content-Length: {length}\r\n\r\n"
        ).encode()

    def _raise_if_paused(self, stalled_before: float, seconds: float) -> None:
        if self._stalls.total() - stalled_before > min(seconds / 4, 1):
            raise OwnFault("This process was paused during a request")


def _describe_status(status: int, body: bytes) -> str:
    text = f"HTTP {status}"
    with suppress(ValueError):
        text += f" {HTTPStatus(status).phrase}"
    if b"No required SSL certificate was sent" in body:  # nginx refuses after the handshake.
        return f"{text}. {_NEEDS_CERTIFICATE}"
    return f"{text}; redirects are not followed" if 300 <= status < 400 else text


def _describe(error: NoResponse | OSError, endpoint: Endpoint, seconds: float) -> str:
    identified = bool(endpoint.tls and endpoint.tls.client_key)
    hint = f"may {'have refused the' if identified else 'require a'} client certificate"
    if isinstance(error, HandshakeCut):
        return f"The receiver closed the connection at the TLS handshake. It {hint}"
    if isinstance(error, NoResponse):
        return str(error)
    if isinstance(error, TimeoutError):
        return f"Timed out after {seconds:g} seconds"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"The TLS certificate was refused: {error.verify_message}"
    if not isinstance(error, ssl.SSLError):
        raise_if_own(error)
        return f"Could not connect: {reason(error)}"
    cause = ssl_reason(error)
    if "alert" in cause and any(alert in cause for alert in _CERTIFICATE_ALERTS):
        refused = f"The receiver refused the client certificate: {cause}"
        return refused if identified else _NEEDS_CERTIFICATE
    if "handshake failure" in cause:  # All that a server says before TLS 1.3.
        return f"TLS failed: {cause}. The receiver {hint}"
    return f"TLS failed: {cause}"

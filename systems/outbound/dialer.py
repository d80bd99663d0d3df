"""Opens connections: the address guard, the proxy and the TLS handshake."""

import asyncio
import socket
import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from http import HTTPStatus

from aiohappyeyeballs import start_connection

from systems.outbound.connection import Connection
from systems.outbound.destination import basic_authorization, split_url
from systems.outbound.endpoint import Endpoint, header_lines
from systems.outbound.faults import (
    NoResponse,
    ProxyFault,
    Refused,
    need_descriptors,
    raise_if_own,
    reason,
)
from systems.outbound.guard import Guard, refusal
from systems.outbound.resolver import Resolver, is_address
from systems.outbound.response_reader import ResponseReader
from systems.outbound.tls import default_context, own_context

_MOST_ADDRESSES = 8
_NEXT_ADDRESS_SECONDS = 0.25
_NO_TUNNEL = (HTTPStatus.FORBIDDEN, HTTPStatus.METHOD_NOT_ALLOWED, HTTPStatus.NOT_IMPLEMENTED)
# tinyproxy returns 401 for a wrong password.
LOGIN_STATUSES = (HTTPStatus.UNAUTHORIZED, HTTPStatus.PROXY_AUTHENTICATION_REQUIRED)


@dataclass(frozen=True)
class Proxy:
    host: str
    port: int
    headers: str = field(repr=False)

    @classmethod
    def from_url(cls, text: str) -> "Proxy":
        """Raises ValueError, whose text never quotes the URL."""
        try:
            url, credentials = split_url(text)
            if url.scheme != "http" or url.raw_path_qs != "/":
                raise ValueError
        except ValueError:
            raise ValueError(
                "must be a URL such as http://proxy.example.com:3128; percent-encode a password"
            ) from None
        login = {"Proxy-Authorization": basic_authorization(*credentials)} if credentials else {}
        return cls(url.raw_host or "", url.port or 0, header_lines(login))


class Dialer:
    def __init__(self, guard: Guard, resolver: Resolver, proxy: Proxy | None) -> None:
        self._guard = guard
        self._resolver = resolver
        self._proxy = proxy

    async def dial(
        self, connection: Connection, endpoint: Endpoint, deadline: float, *, race: bool
    ) -> None:
        """With `race`, a slow address does not hold up the next, at the cost of more sockets."""
        interruption: Exception | None = None

        def interrupt(error: Exception) -> None:
            nonlocal interruption
            interruption = error
            if not limit.expired():
                limit.reschedule(0)

        try:
            async with asyncio.timeout_at(deadline) as limit:
                connection.interrupt = interrupt
                if self._proxy:
                    connected = await self._through(self._proxy, connection, endpoint, deadline)
                else:
                    permitted, _ = await self._addresses(endpoint)
                    connected = await _connect(permitted, endpoint.port, race)
                await connection.attach(connected)
                if endpoint.secure:
                    await connection.start_tls(self._context(endpoint), endpoint.host)
        except TimeoutError:
            if not interruption:
                raise
        finally:
            connection.interrupt = connection.close
        if interruption:
            raise interruption

    async def check_login(self, endpoint: Endpoint, deadline: float) -> None:
        """Raises ProxyFault if it was the proxy, and not the receiver, that asked for a login.

        A forwarded response does not say. The response to a request for a tunnel is the proxy's.
        """
        if self._proxy:
            with suppress(NoResponse, TimeoutError):
                async with asyncio.timeout_at(deadline):
                    permitted, _ = await self._addresses(endpoint)
                    tunnel, _ = await self._tunnel(
                        self._proxy, permitted[0], endpoint.port, deadline
                    )
                    tunnel.close()

    async def _addresses(self, endpoint: Endpoint) -> tuple[list[str], list[str]]:
        """Returns those that the guard permits, and those that it refuses."""
        addresses = await self._resolver.resolve(endpoint.host)
        refused = [] if endpoint.trusted else [a for a in addresses if not self._guard.permits(a)]
        if refused == addresses:
            raise Refused(refusal(refused[0]))
        return [each for each in addresses if each not in refused], refused

    async def _through(
        self, proxy: Proxy, connection: Connection, endpoint: Endpoint, deadline: float
    ) -> socket.socket:
        """A name could resolve differently for the proxy than it did for the guard.

        With https the certificate shows that, so the proxy gets the name, which its rules may need.
        With http it gets the checked address, and the name only if it allows no such tunnel. It
        never gets a name that has a refused address.
        """
        permitted, refused = await self._addresses(endpoint)
        if endpoint.secure or not is_address(endpoint.host):
            host = endpoint.host if endpoint.secure and not refused else permitted[0]
            tunnel, status = await self._tunnel(proxy, host, endpoint.port, deadline)
            if status // 100 == 2:
                return tunnel
            tunnel.close()
            if endpoint.secure or refused or status not in _NO_TUNNEL:
                raise NoResponse(f"The proxy did not connect to the receiver: HTTP {status}")
        connection.forwarded = True
        return await self._to_proxy(proxy, deadline)

    async def _tunnel(
        self, proxy: Proxy, host: str, port: int, deadline: float
    ) -> tuple[socket.socket, int]:
        tunnel = await self._to_proxy(proxy, deadline)
        try:
            status = await _ask_for_tunnel(tunnel, proxy, host, port)
            if status in LOGIN_STATUSES:
                raise ProxyFault("The proxy refused the login. Check it in INORDER_PROXY_URL")
        except BaseException:
            tunnel.close()
            raise
        return tunnel, status

    async def _to_proxy(self, proxy: Proxy, deadline: float) -> socket.socket:
        # It ends before the request's deadline, which would blame the receiver.
        seconds = (deadline - asyncio.get_running_loop().time()) * 0.9
        try:
            async with asyncio.timeout(seconds):
                return await _connect(await self._resolver.resolve(proxy.host), proxy.port, True)
        except (NoResponse, TimeoutError) as error:
            cause = str(error) or "Timed out"
            raise ProxyFault(f"The proxy in INORDER_PROXY_URL is unreachable. {cause}") from None

    def _context(self, endpoint: Endpoint) -> ssl.SSLContext:
        need_descriptors()
        return own_context(endpoint.tls) if endpoint.tls else self._default_context

    @cached_property
    def _default_context(self) -> ssl.SSLContext:
        return default_context()


async def _connect(addresses: list[str], port: int, race: bool) -> socket.socket:
    tcp = socket.IPPROTO_TCP
    candidates = [
        (socket.AF_INET6 if ":" in a else socket.AF_INET, socket.SOCK_STREAM, tcp, "", (a, port))
        for a in addresses[:_MOST_ADDRESSES]
    ]
    try:
        delay = _NEXT_ADDRESS_SECONDS if race else None
        return await start_connection(candidates, happy_eyeballs_delay=delay)
    except OSError as error:
        raise_if_own(error)
        raise NoResponse(f"Could not connect: {reason(error)}") from None


async def _ask_for_tunnel(tunnel: socket.socket, proxy: Proxy, host: str, port: int) -> int:
    loop = asyncio.get_running_loop()
    target = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    request = f"CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{proxy.headers}\r\n"
    reader = ResponseReader(0, reused=False, tunnel=True)
    try:
        await loop.sock_sendall(tunnel, request.encode())
        while not reader.done and (data := await loop.sock_recv(tunnel, 4096)):
            reader.feed(data)
    except (OSError, NoResponse):
        pass
    if not reader.status:
        raise NoResponse("The proxy closed the connection without a valid response")
    return reader.status

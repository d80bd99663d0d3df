"""Resolves names with the system's own resolver, so that they mean what they mean to `curl`.

That call blocks, so each name that is being looked up has a thread to itself. In a shared pool of
threads, a few slow names would hold up all the others.
"""

import asyncio
import errno
import socket
import threading
import time
from contextlib import suppress
from ipaddress import ip_address

from systems.outbound.faults import (
    NoDescriptor,
    NoResponse,
    OwnFault,
    need_descriptors,
    raise_if_own,
)

_CACHE_SECONDS = 10
# A name that resolved within this time may exceed the limit on lookups, which slow names fill.
_KNOWN_SECONDS = 3600
_PAUSE_SECONDS = 0.5
_MOST_CACHED = 50_000

Outcome = list[str] | OSError


class Resolver:
    def __init__(self, most_lookups: int) -> None:
        self._most_lookups = most_lookups
        self._cache: dict[str, tuple[float, list[str]]] = {}
        self._running: dict[str, asyncio.Future[Outcome]] = {}

    async def resolve(self, host: str) -> list[str]:
        if is_address(host):
            return [host]
        at, addresses = self._cache.get(host, (-float("inf"), []))
        age = time.monotonic() - at
        if age < _CACHE_SECONDS:
            return addresses
        most = self._most_lookups * (2 if age < _KNOWN_SECONDS else 1)
        if host not in self._running and len(self._running) >= most:
            await asyncio.sleep(_PAUSE_SECONDS)  # The caller tries again at once.
            raise NoDescriptor("Too many slow names are being looked up at once")
        outcome = await asyncio.shield(self._running.get(host) or self._start(host))
        if isinstance(outcome, OSError):
            raise_if_own(outcome)
            raise NoResponse(f"The name {host} could not be resolved")
        return outcome

    def _start(self, host: str) -> asyncio.Future[Outcome]:
        loop = asyncio.get_running_loop()

        def run() -> None:
            outcome = _look_up(host)
            with suppress(RuntimeError):  # The loop has closed meanwhile.
                loop.call_soon_threadsafe(self._finish, host, outcome)

        try:
            threading.Thread(target=run, name="lookup", daemon=True).start()
        except RuntimeError:
            raise OwnFault("This machine is out of resources: no thread for a lookup") from None
        self._running[host] = lookup = loop.create_future()
        return lookup

    def _finish(self, host: str, outcome: Outcome) -> None:
        if len(self._cache) >= _MOST_CACHED:
            self._cache.clear()
        if isinstance(outcome, OSError):
            self._cache.pop(host, None)
        else:
            self._cache[host] = (time.monotonic(), outcome)
        self._running.pop(host).set_result(outcome)


def is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def _look_up(host: str) -> Outcome:
    """Without a free descriptor, the C library may report that the name does not exist."""
    try:
        need_descriptors()
        try:
            found = socket.getaddrinfo(host.encode(), None, type=socket.SOCK_STREAM)
        except socket.gaierror as error:
            need_descriptors()
            return OSError(errno.ENOMEM, "") if error.errno == socket.EAI_MEMORY else OSError()
    except OSError as error:
        return error
    return list(dict.fromkeys(str(each[4][0]) for each in found))

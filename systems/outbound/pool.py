"""Keeps connections alive, and shares a limited number of file descriptors between receivers.

While there are enough, no request waits. When they run out, receivers that hang must not starve
those that respond:

- A URL is *slow* if its last request took `_SLOW_SECONDS` or more. Slow URLs share half of the
  connections and take turns. Their requests run to their own deadlines.
- Any other request gets the place of an idle connection, or else of a request that has hung for
  `_SLOW_SECONDS`, whose URL is then slow. The URL that responded most recently is served first.
- An eighth of the connections is kept for URLs whose last request was quick.
"""

import asyncio
import heapq
import itertools
import logging
import resource
from collections.abc import Hashable
from typing import NamedTuple

from systems.outbound.connection import Connection
from systems.outbound.endpoint import Endpoint
from systems.outbound.faults import NoDescriptor

log = logging.getLogger("inorder")

_SLOW_SECONDS = 2.0
_LOG_SECONDS = 60
_WAIT_SECONDS = 3.0
_IDLE_SECONDS = 15
# A connection that has been idle for less is probably between two requests of a backlog.
_BETWEEN_REQUESTS_SECONDS = 0.25
_TICK_SECONDS = 0.05
_MOST_REMEMBERED = 100_000
_SLOW = -1.0
_NO_DESCRIPTOR = (
    "Receivers that do not respond hold the file descriptors that requests may use. "
    "Raise the limit of open files (ulimit -n)"
)


class Descriptors(NamedTuple):
    connections: int
    lookups: int

    @classmethod
    def of_this_process(cls) -> "Descriptors":
        """A quarter, and at least 128, is left for the API, the database and alerts."""
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        limit = 1 << 20 if limit == resource.RLIM_INFINITY else limit
        usable = max(limit - max(limit // 4, 128), limit // 4)
        lookups = min(usable // 8, 2048)
        return cls(usable - lookups, lookups)


class _Waiter(NamedTuple):
    rank: float
    number: int
    endpoint: Endpoint
    fresh: bool
    granted: "asyncio.Future[Connection]"


class Pool:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._loop = asyncio.get_running_loop()
        self._open: set[Connection] = set()
        self._reused = 0
        self._idle_by_key: dict[Hashable, dict[Connection, None]] = {}
        # Each with the time at which it entered, oldest first.
        self._idle: dict[Connection, float] = {}
        self._busy: dict[Connection, float] = {}
        self._busy_slow: dict[Connection, float] = {}
        # For each URL: when its last request ended, or `_SLOW`.
        self._last_ended: dict[str, float] = {}
        self._waiting: list[_Waiter] = []
        self._waiting_slow: list[_Waiter] = []
        self._numbers = itertools.count()
        self._quiet_until = 0.0
        self._tick: asyncio.TimerHandle | None = None
        self._sweep = self._loop.call_later(1, self._close_old)

    @property
    def roomy(self) -> bool:
        return len(self._open) < self._limit // 8

    def take(self, endpoint: Endpoint, fresh: bool) -> Connection | None:
        """Returns an idle connection, or a new one to be dialled, if that needs no wait."""
        slow = self._last_ended.get(endpoint.url) == _SLOW
        if slow and self._waiting_slow:
            return None
        return self._take(endpoint, fresh, slow, may_open=not self._waiting)

    async def wait(self, endpoint: Endpoint, fresh: bool) -> Connection:
        last = self._last_ended.get(endpoint.url, 0)
        waiter = _Waiter(-last, next(self._numbers), endpoint, fresh, self._loop.create_future())
        heapq.heappush(self._waiting_slow if last == _SLOW else self._waiting, waiter)
        self._serve()
        try:
            async with asyncio.timeout(_WAIT_SECONDS):
                return await waiter.granted
        except BaseException as error:
            if waiter.granted.done() and not waiter.granted.cancelled():
                waiter.granted.result().close()
            if isinstance(error, TimeoutError):
                raise self._shortage() from None
            raise

    def release(self, connection: Connection, endpoint: Endpoint, began: float) -> None:
        now = self._loop.time()
        if len(self._last_ended) > _MOST_REMEMBERED:
            self._last_ended.clear()
        # An interrupted request began a moment after the pool had noted it.
        slow = now - began >= _SLOW_SECONDS - _TICK_SECONDS
        self._last_ended[endpoint.url] = _SLOW if slow else now
        if connection.closed or not connection.reusable:
            connection.close()
        else:
            if not connection.reused:
                connection.reused = True
                self._reused += 1
            if self._busy.pop(connection, None) is None:
                del self._busy_slow[connection]
            self._idle[connection] = now
            self._idle_by_key.setdefault(connection.key, {})[connection] = None
        if self._waiting or self._waiting_slow:
            self._serve()

    def close(self) -> None:
        self._sweep.cancel()
        if self._tick:
            self._tick.cancel()
        for connection in list(self._open):
            connection.close()

    def _take(
        self, endpoint: Endpoint, fresh: bool, slow: bool, *, may_open: bool
    ) -> Connection | None:
        if slow and len(self._busy_slow) >= max(self._limit // 2, 1):
            return None
        if not fresh and (idle := self._idle_by_key.get(endpoint.key)):
            connection = idle.popitem()[0]
            del self._idle[connection]
        elif may_open and self._find_room(endpoint):
            connection = Connection(endpoint.key, self._forget)
            self._open.add(connection)
        else:
            return None
        (self._busy_slow if slow else self._busy)[connection] = self._loop.time()
        return connection

    def _find_room(self, endpoint: Endpoint) -> bool:
        responds = self._last_ended.get(endpoint.url, 0) > 0
        most = self._limit if responds else self._limit - self._limit // 8
        while len(self._open) >= most:
            if not self._make_room():
                return False
        return True

    def _make_room(self) -> bool:
        now = self._loop.time()
        for connection, since in self._idle.items():
            # Receivers that respond keep their connections, unless they hold most of them.
            if now - since >= _BETWEEN_REQUESTS_SECONDS or self._reused > self._limit * 3 // 4:
                connection.close()
                return True
            break
        for connection, since in self._busy.items():
            if now - since >= _SLOW_SECONDS:
                connection.interrupt(self._shortage())
                self._forget(connection)
                return True
            break
        return False

    def _shortage(self) -> NoDescriptor:
        if self._loop.time() >= self._quiet_until:
            self._quiet_until = self._loop.time() + _LOG_SECONDS
            log.warning("%s. Now there is room for %d connections", _NO_DESCRIPTOR, self._limit)
        return NoDescriptor(_NO_DESCRIPTOR)

    def _serve(self) -> None:
        for queue, slow in ((self._waiting, False), (self._waiting_slow, True)):
            while queue:
                waiter = queue[0]
                if not waiter.granted.done():
                    may_open = not (slow and self._waiting)
                    taken = self._take(waiter.endpoint, waiter.fresh, slow, may_open=may_open)
                    if taken is None:
                        break
                    waiter.granted.set_result(taken)
                heapq.heappop(queue)
        if (self._waiting or self._waiting_slow) and not self._tick:
            self._tick = self._loop.call_later(_TICK_SECONDS, self._on_tick)

    def _on_tick(self) -> None:
        self._tick = None
        self._serve()

    def _forget(self, connection: Connection) -> None:
        if connection in self._open:
            self._open.remove(connection)
            self._reused -= connection.reused
            self._busy.pop(connection, None)
            self._busy_slow.pop(connection, None)
            if self._idle.pop(connection, None) is not None:
                del self._idle_by_key[connection.key][connection]

    def _close_old(self) -> None:
        before = self._loop.time() - _IDLE_SECONDS
        for connection in [each for each, since in self._idle.items() if since < before]:
            connection.close()
        self._idle_by_key = {key: idle for key, idle in self._idle_by_key.items() if idle}
        for queue in (self._waiting, self._waiting_slow):
            queue[:] = sorted(waiter for waiter in queue if not waiter.granted.done())
        self._sweep = self._loop.call_later(1, self._close_old)

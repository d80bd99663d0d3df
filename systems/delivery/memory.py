"""Bounds the memory that a worker spends on queued events and on request bodies."""

import asyncio
import time
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

_ALL_QUEUES = 64 << 20
_ONE_LANE, _ONE_SYSTEM = 4 << 20, 16 << 20
_LEAST_FOR_A_SYSTEM, _LEAST_FOR_A_LANE = 16 << 10, 4 << 10

_SMALL_BODY = 64 << 10
_RETRIED_BYTES_A_SECOND = 16 << 20
_RETRY_BURST_SECONDS = 2


class QueueMemory:
    """Divides the memory for events that have been read ahead among the systems that are busy."""

    def __init__(self) -> None:
        self.busy_systems = 0
        self.used = 0

    def lane_share(self, lanes: int) -> int:
        # Systems that hang keep the larger shares that they took while fewer were busy.
        even = _ALL_QUEUES // max(self.busy_systems, 1) if self.used < _ALL_QUEUES else 0
        system = min(max(even, _LEAST_FOR_A_SYSTEM), _ONE_SYSTEM)
        return min(max(system // lanes, _LEAST_FOR_A_LANE), _ONE_LANE)


@dataclass(slots=True, eq=False)
class Body:
    """The body of all the requests that send the same bytes. Its first user fills in `data`."""

    tenant: str
    key: Hashable
    size: int
    users: int = 0
    data: bytes | None = None
    filling: asyncio.Lock | None = None


@dataclass(slots=True)
class _Pool:
    capacity: int
    used: int = 0
    by_tenant: Counter[str] = field(default_factory=Counter)
    waiting: dict[asyncio.Future[Body], tuple[Body, bool]] = field(default_factory=dict)

    def fits(self, body: Body, responsive: bool) -> bool:
        """Receivers that hang can fill three quarters. The rest is for systems whose last request
        was accepted, and for tenants that hold nothing."""
        favoured = responsive or not self.by_tenant[body.tenant]
        limit = self.capacity if favoured else self.capacity * 3 // 4
        return self.used + body.size <= limit or not self.used


class Bodies:
    """Admits request bodies up to a total size. Small ones have a pool of their own."""

    def __init__(self, max_bytes: int) -> None:
        self._small, self._large = _Pool(max_bytes // 4), _Pool(max_bytes - max_bytes // 4)
        self._retries_until: dict[str, float] = {}
        self._held: dict[Hashable, Body] = {}
        # Reading and encoding a body takes a few times its size for a moment.
        self.filling_large = asyncio.Semaphore(2)

    def try_hold(self, body: Body, responsive: bool) -> Body | None:
        """Returns the body to use, which may be one that is held already, or None if it is full."""
        held = self._held.get(body.key)
        if held is None:
            pool = self._pool(body)
            if not pool.fits(body, responsive):
                return None
            pool.used += body.size
            pool.by_tenant[body.tenant] += 1
            held = self._held[body.key] = body
        held.users += 1
        return held

    async def wait_for(
        self, body: Body, responsive: bool, unless: asyncio.Future[None]
    ) -> Body | None:
        """`try_hold`, as soon as there is room. None if `unless` is done first."""
        waiting = self._pool(body).waiting
        granted: asyncio.Future[Body] = asyncio.get_running_loop().create_future()
        waiting[granted] = body, responsive
        try:
            either: list[asyncio.Future[Any]] = [granted, unless]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        except asyncio.CancelledError:
            if granted.done():
                self.release(granted.result())
            raise
        finally:
            waiting.pop(granted, None)
        return granted.result() if granted.done() else None

    async def pace_retry(self, body: Body, unless: asyncio.Future[None]) -> bool:
        """Signing and writing a large body takes CPU time from healthy systems, even if the body
        is shared. So a tenant's large retries take turns. False if `unless` is done first."""
        if body.size <= _SMALL_BODY:
            return True
        now, seconds = time.monotonic(), body.size / _RETRIED_BYTES_A_SECOND
        turn = max(self._retries_until.get(body.tenant, 0), now - _RETRY_BURST_SECONDS)
        self._retries_until[body.tenant] = turn + seconds
        if turn > now:
            await asyncio.wait([unless], timeout=turn - now)
        if unless.done():
            self._retries_until[body.tenant] -= seconds
        return not unless.done()

    def release(self, body: Body) -> None:
        body.users -= 1
        if body.users:
            return
        pool = self._pool(body)
        del self._held[body.key]
        body.data = None
        pool.used -= body.size
        pool.by_tenant[body.tenant] -= 1
        for granted, wanted in list(pool.waiting.items()):
            if held := self.try_hold(*wanted):
                del pool.waiting[granted]
                granted.set_result(held)

    def _pool(self, body: Body) -> _Pool:
        return self._small if body.size <= _SMALL_BODY else self._large

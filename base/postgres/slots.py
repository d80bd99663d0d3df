"""Shares a pool's connections fairly between tenants."""

import asyncio
from collections import deque

# Work that belongs to no tenant. No tenant's id is empty.
NO_TENANT = ""


class Slots:
    """A semaphore with two rules that keep one tenant from delaying the others.

    1. A tenant may hold all slots but a reserve of one in five. Its statements may all be waiting
       for a lock, and a slot cannot be taken back.
    2. A freed slot goes to the waiting tenant that holds the fewest, however long the other
       tenants' queues are. Tenants that hold equally many take turns.
    """

    def __init__(self, size: int) -> None:
        self._free = size
        self._most = max(1, size - max(1, size // 5))
        self._held: dict[str, int] = {}
        self._waiting: dict[str, deque[asyncio.Future[None]]] = {}

    def try_acquire(self, tenant: str) -> bool:
        # No queue is jumped: a slot stays free only while no waiting tenant may have it.
        if self._free and self._has_room(tenant):
            self._free -= 1
            self._held[tenant] = self._held.get(tenant, 0) + 1
            return True
        return False

    async def acquire(self, tenant: str) -> None:
        if self.try_acquire(tenant):
            return
        turn = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(tenant, deque()).append(turn)
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():  # The slot was granted at the same moment.
                self.release(tenant)
            raise

    def release(self, tenant: str) -> None:
        self._free += 1
        self._held[tenant] -= 1
        if not self._held[tenant]:
            del self._held[tenant]
        while self._free and (chosen := self._next_tenant()) is not None:
            queue = self._waiting.pop(chosen)
            while queue and queue[0].cancelled():
                queue.popleft()
            if queue:
                self.try_acquire(chosen)
                queue.popleft().set_result(None)
            if queue:
                self._waiting[chosen] = queue  # It is now last among equals.

    def _has_room(self, tenant: str) -> bool:
        return tenant == NO_TENANT or self._held.get(tenant, 0) < self._most

    def _next_tenant(self) -> str | None:
        # Only as many tenants as there are slots can hold one, so this loop ends early.
        for tenant in self._waiting:
            if tenant not in self._held:
                return tenant
        allowed = filter(self._has_room, self._waiting)
        return min(allowed, key=self._held.__getitem__, default=None)

"""A system as it was loaded: what its reader and its lanes share until it changes."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from base.errors import Unavailable
from systems.delivery.progress import revision_of
from systems.delivery.services import FAULT_SECONDS, WorkerServices
from systems.delivery.timing import Timing
from systems.model.stored import StoredSystem

T = TypeVar("T")

# For this long, a statement that showed the system unchanged lets requests leave.
_CHECK_LASTS_SECONDS = 0.025
_LEASE_CHECK_SECONDS = 0.1


class LoadedSystem:
    def __init__(
        self,
        services: WorkerServices,
        system: StoredSystem,
        timing: Timing,
        sent_through: int,
        notify: Callable[[], None],
    ) -> None:
        """`notify` is called when it is outdated, and when a halt or a change of lanes may end."""
        self.services, self.system, self.timing = services, system, timing
        self.context = services.context.of(system.tenant)
        # The highest position that may have been sent. `system.sent_through` runs ahead of it.
        self.sent_through = sent_through
        # During a change of lanes, the old ones end here.
        self.barrier = sent_through if system.changing_lanes else None
        self.current = True
        self.outdated: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.faulted = False
        # The receiver accepted the last request that ended.
        self.responsive = False
        self.tasks = 0
        self._notify = notify
        self._revision = revision_of(system)
        self._checked_at = time.monotonic()
        self._checking = asyncio.Lock()

    def outdate(self) -> None:
        """No further request leaves. Those under way are still recorded."""
        if self.current:
            self.current = False
            self.outdated.set_result(None)
            self._notify()

    def saw(self, revision: int | None) -> None:
        """A statement has just returned the system's revision."""
        self._checked_at = time.monotonic()
        if revision != self._revision:
            self.outdate()

    async def may_send(self, position: int) -> bool:
        """True if a request up to `position` may leave, with no `await` in between."""
        while self.current:
            if not self.services.lease.valid:
                await asyncio.wait([self.outdated], timeout=_LEASE_CHECK_SECONDS)
            elif self._is_cleared(position):
                self.sent_through = max(self.sent_through, position)
                return True
            else:
                await self._clear(position)
        return False

    def _is_cleared(self, position: int) -> bool:
        recent = time.monotonic() - self._checked_at < _CHECK_LASTS_SECONDS
        return recent and position <= self.system.sent_through

    async def _clear(self, position: int) -> None:
        system, progress = self.system, self.services.progress
        async with self._checking:
            if not self.current or self._is_cleared(position):
                return
            if position <= system.sent_through:
                self.saw(await progress.revision(system))
                return
            # Far enough ahead that this write is rare. After a crash, a change of lanes waits
            # for the old lanes to get there.
            ahead = position + (10_000 if system.policy.batch else 1000) + 16 * system.lanes
            self.saw(await progress.reserve(system, ahead))
            system.sent_through = ahead

    async def persist(self, write: Callable[..., Awaitable[T]], *arguments: Any) -> T:
        """Outlasts a database outage, so that a request with a response is not sent again."""
        while True:
            try:
                return await write(*arguments)
            except Unavailable as error:
                self.report(error)
                await asyncio.sleep(FAULT_SECONDS)

    def report(self, error: Exception) -> None:
        """It is Inorder's own failure, so it spends no retry and halts nothing."""
        self.services.health.fail("delivery", error, self.system.id)

    def recovered(self) -> None:
        self.services.health.recover("delivery", self.system.id)

    def fail(self, error: Exception) -> None:
        """What is in memory can no longer be trusted, so the system is loaded again."""
        self.report(error)
        self.faulted = True
        self.outdate()

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self.services.queue_memory.busy_systems += not self.tasks
        self.tasks += 1
        task = asyncio.create_task(work)
        task.add_done_callback(self._task_ended)
        return task

    def _task_ended(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and isinstance(error := task.exception(), Exception):
            self.fail(error)
        self.tasks -= 1
        if not self.tasks:
            self.services.queue_memory.busy_systems -= 1
            if self.barrier is not None or self.system.state == "halted":
                self._notify()

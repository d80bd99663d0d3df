"""Looks after one system: loads it, starts its lanes, loads it again when it changes, and hands
it over. It has a task only while it does one of these."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from base.errors import NotFound
from base.health import Signal
from base.postgres.database import MAX_BIGINT
from systems.delivery.failures import FailureWarning, restart_automatically
from systems.delivery.lane import Lane, Wait
from systems.delivery.loaded import LoadedSystem
from systems.delivery.progress import revision_of
from systems.delivery.reader import Reader
from systems.delivery.services import FAULT_SECONDS, WorkerServices
from systems.delivery.timing import Timing
from systems.model.context import editing
from systems.model.lanes import switch_lanes, switch_lanes_if_drained
from systems.outbound.target import Target


class Runner:
    def __init__(
        self,
        services: WorkerServices,
        tenant: str,
        id: str,
        slot: int,
        on_retired: Callable[["Runner"], None],
    ) -> None:
        self.tenant, self.id, self.slot = tenant, id, slot
        self._services, self._on_retired = services, on_retired
        self._task: asyncio.Task[None] | None = None
        self._signal = Signal()
        self._timing = Timing()
        self._changes = 0
        self._retiring = False
        self._loaded: LoadedSystem | None = None
        self._reader: Reader | None = None
        self._lanes: list[Lane] = []
        # The lanes of earlier loads that may still have requests under way, with their numbers.
        self._finishing: list[tuple[int, Lane]] = []

    @property
    def sent_through(self) -> int:
        """The highest position that may have been sent, by this runner or one before it."""
        return self._loaded.sent_through if self._loaded else MAX_BIGINT

    def changed(self) -> None:
        self._changes += 1
        if self._loaded:
            self._loaded.outdate()
        self._wake()

    def retire(self) -> None:
        """Ends once the requests under way have their responses, and those are recorded."""
        self._retiring = True
        self.changed()

    def abandon(self) -> None:
        self.retire()
        for task in self._lane_tasks():
            task.cancel()
        if self._task:
            self._task.cancel()

    def interrupt(self) -> None:
        """Ends requests that outlive the lease, before another worker can overtake them."""
        for lane in self._all_lanes():
            if lane.task and lane.requests.under_way:
                lane.task.cancel()
                self.changed()

    def _all_lanes(self) -> list[Lane]:
        return [*self._lanes, *(lane for _, lane in self._finishing)]

    def _lane_tasks(self) -> list[asyncio.Task[None]]:
        return [lane.task for lane in self._all_lanes() if lane.task]

    def _wake(self) -> None:
        if self._task:
            self._signal.set()
        else:
            self._task = asyncio.create_task(self._run())
            self._task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        if self._retiring and self._task is task:
            self._stop_lanes()
            self._services.health.recover("delivery", self.id)
            self._on_retired(self)

    async def _run(self) -> None:
        while not self._retiring:
            try:
                wait = await self._step()
            except Exception as error:  # Inorder's own, so it spends no retry and halts nothing.
                self._services.health.fail("delivery", error, self.id)
                if self._loaded:
                    self._loaded.outdate()
                await asyncio.sleep(FAULT_SECONDS)
                continue
            if wait is None:
                self._task = None
                return
            if wait > 0:
                await self._signal.wait(wait)
        await self._finish_requests()

    async def _step(self) -> Wait:
        loaded = self._loaded
        if loaded is None or not loaded.current:
            await self._load()
            return 0
        system = loaded.system
        if self._reader:
            drained = not loaded.tasks and self._reader.drained
            return await self._when_drained(loaded) if drained else None
        if system.state == "stopped" or (system.state == "halted" and not system.restart_at):
            return None
        if (wait := self._timing.until(system.restart_at)) > 0:
            return wait
        self._start_lanes(loaded)
        return 0

    async def _load(self) -> None:
        services, before, changes = self._services, self._loaded, self._changes
        self._stop_lanes()
        if before and before.faulted:
            before.faulted = False
            await asyncio.sleep(FAULT_SECONDS)
        # Taken before the read: a lane that ends during it may have moved its cursors.
        self._finishing = [(number, lane) for number, lane in self._finishing if lane.task]
        system = await services.progress.load(self.tenant, self.id, services.lease.worker_id)
        if system is None:
            self._retiring = True
            return
        services.health.recover("delivery", self.id)
        self._timing.loaded(system)
        sent_through = min(self.sent_through, system.sent_through, system.head)
        self._loaded = loaded = LoadedSystem(
            services, system, self._timing, sent_through, self._wake
        )
        lanes = system.lanes, system.lane_by
        if self._finishing and before and lanes != (before.system.lanes, before.system.lane_by):
            loaded.outdate()
            await self._finish_requests()  # Their keys may now be in other lanes.
        elif changes != self._changes:
            loaded.outdate()
        elif system.changing_lanes:
            await self._switch_lanes(loaded, drained=False)

    def _start_lanes(self, loaded: LoadedSystem) -> None:
        system, vault = loaded.system, loaded.context.vault
        targets = [Target(system, webhook, vault) for webhook in system.webhooks]
        self._reader = reader = Reader(loaded, targets)
        warning = FailureWarning(loaded)
        warning.watch(system.cursors)
        lanes: list[Lane] = []

        def pass_replays_to(number: int) -> None:
            lanes[number].has_replays = True
            lanes[number].wake()

        lanes += [Lane(loaded, reader, queue, warning, pass_replays_to) for queue in reader.queues]
        self._lanes = lanes
        earlier = dict(self._finishing)
        for number, lane in enumerate(lanes):
            lane.start(earlier.get(number))
        if lanes and system.has_replays and system.state == "running":
            pass_replays_to(0)

    def _stop_lanes(self) -> None:
        if self._reader:
            self._reader.close()
        for number, lane in enumerate(self._lanes):
            if lane.task:
                lane.wake()
                self._finishing.append((number, lane))
        self._reader, self._lanes = None, []

    async def _finish_requests(self) -> None:
        self._stop_lanes()
        if tasks := self._lane_tasks():
            await asyncio.wait(tasks)

    async def _when_drained(self, loaded: LoadedSystem) -> Wait:
        if loaded.system.state == "halted":
            # A halt with no failure left has nothing to prove by sending.
            if loaded.system.failure is None:
                await restart_automatically(loaded)
        elif loaded.barrier is not None:
            await self._switch_lanes(loaded, drained=True)
        return None if loaded.current else 0

    async def _switch_lanes(self, loaded: LoadedSystem, *, drained: bool) -> None:
        with suppress(NotFound):
            async with editing(loaded.context, self.id) as edit:
                if revision_of(edit.system) == revision_of(loaded.system):
                    switch = switch_lanes if drained else switch_lanes_if_drained
                    await switch(edit, loaded.sent_through)
        loaded.saw(await self._services.progress.revision(loaded.system))

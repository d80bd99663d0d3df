"""Takes this process's share of the systems, and keeps a runner for each.

With n workers, the i-th has the systems whose slot is i modulo n. Each works that out alone. When
the workers change, it hands back what is no longer its own, after the requests under way.
"""

import asyncio
import logging
import time
from contextlib import suppress

from base.errors import PartlyUnavailable, Unavailable
from base.health import Health, Signal
from base.postgres.database import Database
from streams.reading.watcher import Watcher
from systems.delivery import claims
from systems.delivery.lease import Lease
from systems.delivery.memory import Bodies, QueueMemory
from systems.delivery.progress import ProgressWriter
from systems.delivery.runner import Runner
from systems.delivery.services import WorkerServices
from systems.model.context import Context
from systems.outbound.sender import Sender

log = logging.getLogger("inorder")

# Systems whose worker has vanished are looked for when the workers change, and this often.
_ORPHAN_SECONDS = 5


class Worker:
    def __init__(
        self,
        context: Context,
        lease_db: Database,
        lease_seconds: float,
        sender: Sender,
        watcher: Watcher,
        health: Health,
        max_in_flight_bytes: int,
    ) -> None:
        """`lease_db` is the lease's alone, so that no other work can delay a renewal."""
        self._db, self._notifier, self._health = context.db, context.notifier, health
        self._lease = Lease(lease_db, lease_seconds, self._lapsed)
        self._services = WorkerServices(
            context,
            ProgressWriter(context.db),
            self._lease,
            sender,
            watcher,
            health,
            Bodies(max_in_flight_bytes),
            QueueMemory(),
        )
        self._gone: list[str] = []
        self._orphans_due = 0.0
        self._with_gaps: set[str] = set()
        self._runners: dict[str, Runner] = {}
        self._to_release: list[Runner] = []
        self._members: list[str] = []
        self._renew_now, self._look_now = Signal(), Signal()
        self._all_released = asyncio.Event()
        watcher.on_gap.append(self._gap_made)
        self._notifier.on("system", self._system_changed)
        self._notifier.on("workers", self._workers_changed)

    def start(self) -> None:
        lease, notifier = self._lease, self._notifier
        self._health.repeat("lease", self._renew, lambda: self._renew_now.wait(lease.renew_seconds))
        self._health.repeat(
            "worker", self._look, lambda: self._look_now.wait(notifier.poll_seconds)
        )

    async def stop(self, seconds: float) -> None:
        """Hands each system over as soon as its own requests are recorded."""
        self._lease.leaving = True
        self._renew_now.set()
        for runner in self._runners.values():
            runner.retire()
        if self._runners:
            self._all_released.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._all_released.wait(), seconds)
        await self._health.stop("lease", "worker")
        if self._runners:
            log.warning("Stopping with requests unfinished; they will be sent again")
        self._abandon_all()
        with suppress(Unavailable, TimeoutError):
            await asyncio.wait_for(self._lease.leave(), 2)
        self._notifier.send_to_others("workers")

    async def _renew(self) -> None:
        lease = self._lease
        while not await lease.renew():
            self._abandon_all()
        if lease.members != self._members:
            if (lease.worker_id in lease.members) != (lease.worker_id in self._members):
                self._notifier.send_to_others("workers")
            self._members, self._orphans_due = lease.members, 0
            for runner in self._runners.values():
                if not self._is_mine(runner):
                    runner.retire()
            self._look_now.set()
        if lease.others_expired:
            self._look_now.set()

    async def _look(self) -> None:
        lease, worker_id = self._lease, self._lease.worker_id
        if lease.others_expired:
            await claims.reap(self._db, worker_id)
            lease.others_expired, self._orphans_due = False, 0
            self._notifier.send_to_others("workers")
        await self._release()
        if lease.leaving:
            if not self._runners:
                self._all_released.set()
            return
        if lease.valid and worker_id in self._members:
            await self._claim(worker_id)
        for tenant in list(self._with_gaps):
            with suppress(PartlyUnavailable):
                await claims.mark_changed(self._db, tenant, worker_id)
                self._with_gaps.remove(tenant)
        for tenant, id, slot in await claims.changed_systems(self._db, worker_id):
            if lease.leaving or worker_id != lease.worker_id:
                break
            if id not in self._runners:
                self._runners[id] = Runner(self._services, tenant, id, slot, self._retired)
            runner = self._runners[id]
            if self._is_mine(runner):
                runner.changed()
            else:
                runner.retire()

    async def _claim(self, worker_id: str) -> None:
        members = self._members
        if time.monotonic() >= self._orphans_due:
            self._orphans_due = time.monotonic() + _ORPHAN_SECONDS
            self._gone = await claims.gone_holders(self._db)
        if await claims.claim(self._db, worker_id, self._gone, members) == claims.CLAIM_AT_ONCE:
            self._look_now.set()

    async def _release(self) -> None:
        retired, worker_id = self._to_release[: claims.CLAIM_AT_ONCE], self._lease.worker_id
        tenants = await claims.release(
            self._db, [(r.tenant, r.id, worker_id, r.sent_through) for r in retired]
        )
        for runner in retired:
            if runner.tenant in tenants and self._runners.get(runner.id) is runner:
                del self._runners[runner.id]
        # Those whose database node is down go to the back.
        waiting = self._to_release[len(retired) :] + retired
        self._to_release = [r for r in waiting if self._runners.get(r.id) is r]
        if tenants:
            self._notifier.send_to_others("workers")
            self._look_now.set()

    def _is_mine(self, runner: Runner) -> bool:
        members = self._members
        return bool(members) and members[runner.slot % len(members)] == self._lease.worker_id

    def _system_changed(self, id: str) -> None:
        if id in self._runners:
            self._runners[id].changed()
        else:
            self._look_now.set()

    def _gap_made(self, tenant: str) -> None:
        """Edits and progress may be lost too, so what the runners hold is loaded again."""
        self._with_gaps.add(tenant)
        self._look_now.set()
        for runner in self._runners.values():
            if runner.tenant == tenant:
                runner.changed()

    def _workers_changed(self, _: str) -> None:
        self._orphans_due = 0
        self._renew_now.set()
        self._look_now.set()

    def _retired(self, runner: Runner) -> None:
        if self._runners.get(runner.id) is runner:
            self._to_release.append(runner)
            self._look_now.set()

    def _lapsed(self) -> None:
        log.warning("This worker's lease ran out; it sends nothing until it is renewed")
        for runner in self._runners.values():
            runner.interrupt()

    def _abandon_all(self) -> None:
        runners, self._runners, self._to_release = self._runners, {}, []
        for runner in runners.values():
            runner.abandon()

"""Takes this process's share of the systems, and keeps a runner for each.

With n workers, the i-th has the systems whose slot is i modulo n. Each works that out alone. When
the workers change, it hands back what is no longer its own, after the requests under way.
"""

import asyncio
import logging
from contextlib import suppress

import asyncpg

from base.errors import Unavailable
from base.health import Health, Signal
from base.postgres.database import Database
from streams.reading.watcher import Watcher
from systems.delivery.lease import Lease
from systems.delivery.progress import ProgressWriter
from systems.delivery.runner import Crew, Runner
from systems.model.context import Context
from systems.outbound.sender import Sender

log = logging.getLogger("inorder")

_CLAIM_AT_ONCE = 500
_CLAIM = f"""
WITH claimed AS (
    UPDATE inorder.systems SET worker_id = $1, revision = revision + 1
    WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM inorder.systems WHERE worker_id IS NULL AND slot % $2 = $3
        LIMIT {_CLAIM_AT_ONCE} FOR NO KEY UPDATE SKIP LOCKED))
    RETURNING tenant, id
), fenced AS (
    UPDATE inorder.cursors c SET fence = fence + 1
    FROM claimed s, LATERAL (
        SELECT id FROM inorder.webhooks WHERE tenant = s.tenant AND system_id = s.id OFFSET 0) w
    WHERE c.tenant = s.tenant AND c.webhook_id = w.id
)
SELECT count(*) FROM claimed
"""
_UNSEEN = """
SELECT tenant, id, slot FROM inorder.systems WHERE worker_id = $1 AND revision <> seen_revision
"""
_RELEASE = """
UPDATE inorder.systems SET worker_id = NULL
WHERE tenant = $1 AND id = $2 AND worker_id IS NOT DISTINCT FROM $3
"""
_REAP = """
DELETE FROM inorder.workers WHERE id IN (
    SELECT id FROM inorder.workers WHERE expires_at <= now() AND id <> $1 FOR UPDATE SKIP LOCKED)
"""


class Worker:
    def __init__(
        self,
        context: Context,
        lease_db: Database,
        lease_seconds: float,
        sender: Sender,
        watcher: Watcher,
        health: Health,
    ) -> None:
        """`lease_db` is the lease's alone, so that no other work can delay a renewal."""
        self._db, self._notifier, self._health = context.db, context.notifier, health
        self._lease = Lease(lease_db, lease_seconds, self._lapsed)
        self._crew = Crew(
            context, ProgressWriter(context.db), self._lease, sender, watcher, health, self._retired
        )
        self._runners: dict[str, Runner] = {}
        self._to_release: list[Runner] = []
        self._members: list[str] = []
        self._renew_now, self._look_now = Signal(), Signal()
        self._all_released = asyncio.Event()
        self._notifier.on("system", self._system_changed)
        self._notifier.on("workers", self._renew_now.set)
        self._notifier.on("workers", self._look_now.set)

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
            self._members = lease.members
            for runner in self._runners.values():
                if not self._is_mine(runner):
                    runner.retire()
            self._look_now.set()
        if lease.others_expired:
            self._look_now.set()

    async def _look(self) -> None:
        lease, worker_id = self._lease, self._lease.worker_id
        if lease.others_expired:
            await self._db.run(_REAP, worker_id)
            lease.others_expired = False
            self._notifier.send_to_others("workers")
        await self._release()
        if lease.leaving:
            if not self._runners:
                self._all_released.set()
            return
        if lease.valid and worker_id in self._members:
            await self._claim(worker_id)
        for tenant, id, slot in await self._db.all(_UNSEEN, worker_id):
            if lease.leaving or worker_id != lease.worker_id:
                break
            if id not in self._runners:
                self._runners[id] = Runner(self._crew, tenant, id, slot)
            runner = self._runners[id]
            if self._is_mine(runner):
                runner.changed()
            else:
                runner.retire()

    async def _claim(self, worker_id: str) -> None:
        share = (len(self._members), self._members.index(worker_id))
        try:
            if await self._db.value(_CLAIM, worker_id, *share) == _CLAIM_AT_ONCE:
                self._look_now.set()
        except asyncpg.ForeignKeyViolationError:  # It froze just now, and its row is gone.
            self._renew_now.set()

    async def _release(self) -> None:
        if retired := self._to_release[:_CLAIM_AT_ONCE]:
            rows = [(runner.tenant, runner.id, self._lease.worker_id) for runner in retired]
            await self._db.each(_RELEASE, rows)
            for runner in retired:
                if self._runners.get(runner.id) is runner:
                    del self._runners[runner.id]
            self._to_release = [r for r in self._to_release if self._runners.get(r.id) is r]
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

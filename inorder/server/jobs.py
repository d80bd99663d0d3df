"""Periodic work. Due times live in PostgreSQL, and each job is safe on many nodes at once.

APScheduler plans by the system's clock, which can be stepped. `_Interval` handles a step forward,
and `Jobs._replan` a step back.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.interval import IntervalTrigger

from base.health import RETRY_SECONDS, Health

_WATCH_SECONDS = 1


class _Interval(IntervalTrigger):  # type: ignore[misc]
    """Counts from now. APScheduler would list every missed run, and block the loop meanwhile."""

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime:
        following: datetime = now + self.interval
        return following


class Jobs:
    def __init__(self, health: Health) -> None:
        self._health = health
        # By default APScheduler drops a run that is a second late.
        defaults = {"misfire_grace_time": None, "coalesce": True, "max_instances": 1}
        self._scheduler = AsyncIOScheduler(timezone=UTC, job_defaults=defaults)

    def every(self, seconds: float, name: str, job: Callable[[], Awaitable[None]]) -> None:
        async def run() -> None:
            with suppress(asyncio.CancelledError):  # A shutdown, which is no error.
                while not await self._health.attempt(name, job):
                    await asyncio.sleep(min(seconds, RETRY_SECONDS))

        trigger = _Interval(seconds=seconds, timezone=UTC)
        self._scheduler.add_job(run, trigger, id=name, next_run_time=datetime.now(UTC))

    def run_now(self, name: str) -> None:
        if self._scheduler.running:
            self._scheduler.modify_job(name, next_run_time=datetime.now(UTC))

    def start(self) -> None:
        self._scheduler.start()
        self._health.repeat("job timing", self._replan, lambda: asyncio.sleep(_WATCH_SECONDS))

    def stop(self) -> None:
        self._scheduler.shutdown(wait=False)

    async def _replan(self) -> None:
        for job in self._scheduler.get_jobs():
            if job.next_run_time > datetime.now(UTC) + job.trigger.interval:
                self.run_now(job.id)

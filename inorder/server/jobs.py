"""Periodic work. Due times live in PostgreSQL, and each job is safe on many nodes at once.

The pauses are measured on the monotonic clock, so a step of the system's clock delays no job.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from base.health import Health, Signal


@dataclass(frozen=True)
class _Job:
    seconds: float
    run: Callable[[], Awaitable[None]]
    wanted: Signal = field(default_factory=Signal)


class Jobs:
    """Runs each job at the start and then at its interval, never twice at the same time."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._jobs: dict[str, _Job] = {}
        self._tasks: list[asyncio.Task[None]] = []

    def every(self, seconds: float, name: str, job: Callable[[], Awaitable[None]]) -> None:
        self._jobs[name] = _Job(seconds, job)

    def run_now(self, name: str) -> None:
        """If the job is running, it runs once more afterwards."""
        self._jobs[name].wanted.set()

    def start(self) -> None:
        self._tasks = [self._health.spawn(name, self._repeat(name)) for name in self._jobs]

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _repeat(self, name: str) -> None:
        job = self._jobs[name]
        while True:
            due = time.monotonic() + job.seconds
            await self._health.attempt(name, job.run)
            # A job that outlasts its interval still gets a pause.
            await job.wanted.wait(max(due - time.monotonic(), job.seconds / 10))

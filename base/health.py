"""Runs the background loops, and records Inorder's own failures for `/readyz`."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

from base.errors import InorderError, PartlyUnavailable

log = logging.getLogger("inorder")

# Readiness fails until a failed step has worked again, so it must not wait for its next period.
RETRY_SECONDS = 1


class Signal:
    """Lets a loop sleep until it is needed. A call to `set` is kept until the next `wait` ends."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def set(self, *_: object) -> None:
        self._event.set()

    async def wait(self, seconds: float | None) -> None:
        if not self._event.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._event.wait()
        self._event.clear()


class Health:
    def __init__(self) -> None:
        self._loops: dict[str, asyncio.Task[None]] = {}
        # For each failing part: the subjects, such as systems, that it fails for, each with
        # whether that makes this node unready; and the latest cause.
        self._faults: dict[str, dict[str, bool]] = {}
        self._causes: dict[str, str] = {}

    def spawn(self, name: str, loop: Coroutine[Any, Any, None]) -> None:
        self._loops[name] = task = asyncio.create_task(loop, name=name)
        task.add_done_callback(_log_death)

    def repeat(
        self, name: str, step: Callable[[], Awaitable[None]], wait: Callable[[], Awaitable[None]]
    ) -> None:
        async def loop() -> None:
            while True:
                worked = await self.attempt(name, step)
                with suppress(TimeoutError):
                    async with asyncio.timeout(None if worked else RETRY_SECONDS):
                        await wait()

        self.spawn(name, loop())

    async def attempt(self, name: str, step: Callable[[], Awaitable[None]]) -> bool:
        """Returns whether it worked."""
        try:
            await step()
        except Exception as error:
            self.fail(name, error)
            return False
        self.recover(name)
        return True

    def fail(self, name: str, error: Exception, subject: str = "") -> None:
        """Logs a failure when it begins or changes, so that an outage does not flood the log."""
        known = isinstance(error, InorderError)
        cause = str(error) if known else type(error).__name__
        if self._causes.get(name) != cause:
            where = f"{name} {subject}".strip()
            log.error("%s: %s; trying again", where, cause, exc_info=None if known else error)
        self._causes[name] = cause
        # Taking every node out of service would stop the tenants that can still be served.
        self._faults.setdefault(name, {})[subject] = not isinstance(error, PartlyUnavailable)

    def recover(self, name: str, subject: str = "") -> None:
        if subject in self._faults.get(name, ()):
            del self._faults[name][subject]
            if not self._faults[name]:
                del self._faults[name], self._causes[name]
                log.info("%s: working again", name)

    def problems(self) -> list[str]:
        """Names only: `/readyz` needs no key."""
        dead = {f"{name} has died" for name, task in self._loops.items() if task.done()}
        failing = (name for name, subjects in self._faults.items() if any(subjects.values()))
        return sorted(dead | {f"{name} is failing" for name in failing})

    async def stop(self, *names: str) -> None:
        """Ends the named loops, or all. Safe to repeat."""
        tasks = [self._loops.pop(n) for n in list(self._loops) if n in names or not names]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _log_death(task: asyncio.Task[None]) -> None:
    if not task.cancelled():
        log.critical("%s has died", task.get_name(), exc_info=task.exception())

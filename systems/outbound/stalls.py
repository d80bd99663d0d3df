"""Notices when this process did not run, so that a receiver is not blamed for the lost time."""

import asyncio
import time

_TICK = 0.1


class Stalls:
    def __init__(self) -> None:
        self._total = 0.0
        self._last = time.monotonic()

    async def watch(self) -> None:
        self._last = time.monotonic()
        while True:
            await asyncio.sleep(_TICK)
            self._total, self._last = self.total(), time.monotonic()

    def total(self) -> float:
        """The seconds stalled so far, including a stall that has only just ended."""
        return self._total + max(0, time.monotonic() - self._last - 2 * _TICK)

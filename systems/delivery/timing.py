"""How long a system still has to wait before it sends. Zero or less means not at all."""

import time
from datetime import datetime, timedelta

from systems.model.stored import StoredSystem
from systems.outbound.target import Target


class Timing:
    _system: StoredSystem

    def __init__(self) -> None:
        self._loaded_at = 0.0
        self._last_sent_at = float("-inf")
        self._gathering_since: float | None = None

    def loaded(self, system: StoredSystem) -> None:
        self._system, self._loaded_at = system, time.monotonic()

    def sending(self) -> None:
        self._last_sent_at = time.monotonic()

    def gathered(self) -> None:
        self._gathering_since = None

    @property
    def gathering(self) -> bool:
        return self._gathering_since is not None

    @property
    def now(self) -> datetime:
        """By the database's clock, which all nodes share. This node's wall clock has no say."""
        return self._system.now + timedelta(seconds=time.monotonic() - self._loaded_at)

    def pause(self) -> float:
        """Until an automatic restart is due, and the system's pace allows a request."""
        rate = self._system.policy.max_requests_per_second
        pace = self._last_sent_at + 1 / rate - time.monotonic() if rate else 0
        return max(self._until(self._system.restart_at), pace)

    def gather(self) -> float:
        """Until a batch with room stops waiting for more events. The first call starts the wait."""
        batch = self._system.policy.batch
        if batch is None or not batch.max_wait_ms:
            return 0
        now = time.monotonic()
        self._gathering_since = self._gathering_since or now
        return self._gathering_since + batch.max_wait_ms / 1000 - now

    def back_off(self, target: Target) -> float:
        failure = target.webhook.failure
        if failure is None or self._system.state == "halted":
            return 0
        return self._until(failure.next_attempt_at)

    def _until(self, moment: datetime | None) -> float:
        return (moment - self.now).total_seconds() if moment else 0

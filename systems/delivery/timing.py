"""How long a system still has to wait before it sends. Zero or less means not at all."""

import time
from datetime import datetime, timedelta

from systems.model.stored import Failure, StoredSystem


class Timing:
    """One system's. It outlives reloads, so that an edit does not reset the pace."""

    _system: StoredSystem

    def __init__(self) -> None:
        self._loaded_at = 0.0
        self._last_sent = self._last_turn = float("-inf")
        self._paused_until: datetime | None = None

    def loaded(self, system: StoredSystem) -> None:
        self._system, self._loaded_at = system, time.monotonic()
        self._last_turn, self._paused_until = self._last_sent, None
        for cursor in system.cursors:
            if cursor.failure and system.state == "running":
                self.failed(cursor.failure)

    @property
    def now(self) -> datetime:
        """By the database's clock, which all nodes share. This node's wall clock has no say."""
        return self._system.now + timedelta(seconds=time.monotonic() - self._loaded_at)

    def until(self, moment: datetime | None) -> float:
        return (moment - self.now).total_seconds() if moment else 0

    def failed(self, failure: Failure) -> None:
        if failure.pauses_all_lanes and (until := failure.next_attempt_at):
            self._paused_until = max(until, self._paused_until or until)

    def pause(self) -> float:
        """Until a pause that the receiver has asked of all lanes ends."""
        if (wait := self.until(self._paused_until)) <= 0:
            self._paused_until = None
        return wait

    def take_turn(self, rate: float) -> float:
        """Reserves the next moment, on the monotonic clock, at which the pace allows a request."""
        self._last_turn = max(max(self._last_turn, self._last_sent) + 1 / rate, time.monotonic())
        return self._last_turn

    def sending(self) -> None:
        self._last_sent = time.monotonic()

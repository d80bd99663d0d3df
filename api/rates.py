"""Enforces each tenant's `limits.eventsPerSecond` on this node."""

import time
from collections.abc import Callable

from base.errors import RateLimited
from streams import metrics


class Allowance:
    """A token bucket that holds one second of a tenant's rate."""

    def __init__(self, rate: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.rate = rate
        self._clock = clock
        self._capacity = self._tokens = max(rate, 1)
        self._filled_at = clock()

    def require(self, events: int) -> None:
        now = self._clock()
        self._tokens = min(self._capacity, self._tokens + (now - self._filled_at) * self.rate)
        self._filled_at = now
        # A batch that could never fit runs up a debt, which later requests have to wait out.
        needed = events if events <= self._capacity else 1
        if self._tokens < needed:
            metrics.refused.labels(RateLimited.code).inc()
            raise RateLimited(
                f"This tenant is limited to {self.rate:,} events a second. Nothing was stored; "
                "send the request again after the seconds in `Retry-After`.",
                retry_after=(needed - self._tokens) / self.rate,
            )

    def take(self, events: int) -> None:
        self.require(events)
        self._tokens -= events

    def give_back(self, events: int) -> None:
        self._tokens += events


class Rates:
    def __init__(self) -> None:
        self._allowances: dict[str, Allowance] = {}

    def allowance(self, tenant: str, rate: float | None) -> Allowance | None:
        """A new limit starts with a full bucket."""
        known = self._allowances.pop(tenant, None)
        if rate is None:
            return None
        self._allowances[tenant] = known if known and known.rate == rate else Allowance(rate)
        return self._allowances[tenant]

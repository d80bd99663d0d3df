"""Waits out a tenant's rate limit. A request that gets 429 has published nothing."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from base.errors import RateLimited
from inorder.cli.shared.terminal import note

T = TypeVar("T")

# For one request. Each request that is accepted starts the count again.
_LONGEST_WAIT_SECONDS = 600


@dataclass
class RateLimitWaiter:
    _has_explained: bool = False

    def call(self, request: Callable[[], T]) -> T:
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        while True:
            try:
                return request()
            except RateLimited as error:
                if time.monotonic() + error.retry_after > deadline:
                    raise
                if not self._has_explained:
                    note(error.detail, "Waiting, and continuing at the rate that is allowed.")
                self._has_explained = True
                time.sleep(error.retry_after)

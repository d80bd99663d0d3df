"""Remembers the results of a look-up for a short time."""

import time
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")

_MOST_ENTRIES = 10_000


class Cache(Generic[K, V]):
    """A value is at most twice `seconds` old. A look-up that raises is not remembered."""

    def __init__(self, load: Callable[[K], Awaitable[V]], seconds: float) -> None:
        self._load = load
        self._seconds = seconds
        # For each key: when to load it again, when it expires, and its value.
        self._entries: dict[K, tuple[float, float, V]] = {}

    async def get(self, key: K) -> V:
        now, entries = time.monotonic(), self._entries
        if entry := entries.get(key):
            if now < entry[0]:
                return entry[2]
            # One caller reloads it, so that a busy key does not flood the database.
            entries[key] = (entry[1], entry[1], entry[2])
        try:
            value = await self._load(key)
        except BaseException:
            entries.pop(key, None)
            raise
        if len(entries) >= _MOST_ENTRIES:
            entries.clear()
        entries[key] = (now + self._seconds, now + 2 * self._seconds, value)
        return value

    def clear(self) -> None:
        # A new dictionary, so that a look-up in progress cannot put an old value back.
        self._entries = {}

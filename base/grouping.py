"""Group commit: calls that arrive while one is at the database share the next round trip."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Grouper(Generic[Item, Result]):
    """Runs one group at a time. Nothing waits for company, so a lone call is not delayed."""

    def __init__(
        self,
        run: Callable[[list[Item]], Awaitable[Sequence[Result]]],
        *,
        capacity: int = 500,
    ) -> None:
        self._run = run
        self._capacity = capacity
        self._waiting: deque[tuple[Item, int, asyncio.Future[Result]]] = deque()
        self._busy = False
        # While calls come alone, each runs in its caller's task. In a crowd, a task of our own
        # gathers all that arrive in one turn of the loop.
        self._crowded = False
        self._task: asyncio.Task[None] | None = None

    async def submit(self, item: Item, weight: int = 1) -> Result:
        if self._busy or self._crowded:
            future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
            self._waiting.append((item, weight, future))
            self._go_on()
            return await future
        self._busy = True
        try:
            return (await self._run([item]))[0]
        finally:
            self._busy = False
            self._go_on()

    def _go_on(self) -> None:
        if self._waiting and not self._busy:
            self._busy, self._task = True, asyncio.create_task(self._drain())

    async def _drain(self) -> None:
        try:
            while self._waiting:
                items, futures = self._take()
                self._crowded = len(items) > 1
                try:
                    results = await self._run(items)
                    for future, result in zip(futures, results, strict=True):
                        if not future.done():
                            future.set_result(result)
                except Exception as error:
                    for future in futures:
                        if not future.done():
                            future.set_exception(error)
        finally:
            self._busy, self._task = False, None

    def _take(self) -> tuple[list[Item], list[asyncio.Future[Result]]]:
        items, futures, room = [], [], self._capacity
        while self._waiting and room > 0:
            item, weight, future = self._waiting.popleft()
            items.append(item)
            futures.append(future)
            room -= weight
        return items, futures

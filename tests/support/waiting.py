"""The one way in which tests wait."""

import asyncio
import inspect
import time

DEADLINE_SECONDS = 40


async def until(condition, what="the condition", seconds=DEADLINE_SECONDS):
    """Returns the first truthy result of `condition`, which may be a coroutine function."""
    deadline = time.monotonic() + seconds
    pause = 0.002
    while True:
        result = condition()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        if time.monotonic() > deadline:
            raise AssertionError(f"Gave up waiting for {what() if callable(what) else what}")
        await asyncio.sleep(pause)
        pause = min(pause * 1.5, 0.05)

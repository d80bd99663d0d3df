"""Delays statements at random, so that a race which a busy machine shows rarely shows at once."""

import asyncio
import random

from base.postgres.database import Database


def delay_statements(monkeypatch, most_seconds, seed):
    """Only for nodes in this process. Most statements stay quick, so that they can overtake."""
    chance, invoke = random.Random(seed), Database._invoke

    async def pause():
        if chance.random() < 0.15:
            await asyncio.sleep(chance.uniform(0, most_seconds))

    async def delayed(*arguments):
        await pause()
        result = await invoke(*arguments)
        await pause()
        return result

    monkeypatch.setattr(Database, "_invoke", delayed)

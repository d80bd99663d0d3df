"""Delivery and publishing while an old snapshot keeps every dead row, as `pg_dump` does."""

import time
from contextlib import AsyncExitStack
from functools import partial

from benchmarks.arrivals import rate
from benchmarks.events import padding
from benchmarks.loading import append_call, drafts_of
from benchmarks.results import Ratio, Result, Target
from benchmarks.rig import Rig, Turn, say
from benchmarks.serve import Serve
from benchmarks.sides import ONE_BY_ONE, publish, publish_at_once, receive

_REQUESTS = 100_000
_PUBLISHES = 500


async def snapshot(rig: Rig) -> list[Result]:
    requests = rig.timed.size(_REQUESTS)
    paths: dict[Serve, str] = {}

    async def deliver(serve: Serve, turn: Turn) -> float:
        """The system that made the requests goes on, so it meets the rows that they left."""
        expected = await serve.next(turn.size(ONE_BY_ONE))
        set_off = partial(publish_at_once, serve, len(expected))
        figure = rate(await receive(rig, turn, [paths[serve]], expected, set_off), expected)
        await serve.caught_up()
        return figure

    async with (
        rig.fresh("an old snapshot") as old,
        rig.fresh("no snapshot") as new,
        old.connection() as reader,
    ):
        await reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE inorder.logs")
        async with AsyncExitStack() as stack:
            for serve in (old, new):
                paths[serve] = rig.receiver.new_path()
                system = serve.system(rig.receiver.url + paths[serve])
                await serve.start(await stack.enter_async_context(system))
            await _age(rig, old, paths[old], requests)
            sent = await rig.interleave(partial(deliver, old), partial(deliver, new))
        side = partial(publish, rig, clients=1, events=_PUBLISHES)
        published = await rig.interleave(partial(side, serve=old), partial(side, serve=new))
        await reader.execute("COMMIT")  # It fails if anything has ended the snapshot early.
    after, reference = f"after {requests:,}", "a new log with no snapshot"
    delivery = f"Delivery {after} requests under an old snapshot"
    publishing = f"Publishing by one client {after} publishes under an old snapshot"
    return [
        Ratio(delivery, sent[0], reference, sent[1], Target("≥", 0.85)),
        Ratio(publishing, published[0], reference, published[1], None),
    ]


async def _age(rig: Rig, serve: Serve, path: str, requests: int) -> None:
    """Each event has a commit and a request of its own. Only here do commits skip the disk."""
    began, expected, rest = time.monotonic(), await serve.next(requests), padding()

    async def append_each() -> None:
        for number in range(requests):
            await serve.db.fetchval(*append_call(drafts_of(range(number, number + 1), rest)))

    await serve.configure({"synchronous_commit": "off"})
    await receive(rig, rig.timed, [path], expected, append_each)
    await serve.configure({"synchronous_commit": "on"})
    await serve.caught_up()
    await serve.settle()
    say(f"  made {requests:,} publishes and requests in {time.monotonic() - began:.0f} s")

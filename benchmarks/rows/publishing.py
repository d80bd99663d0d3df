"""The rows in which events are published."""

from functools import partial
from typing import NamedTuple

from benchmarks import floors
from benchmarks.events import padding
from benchmarks.generator import Published, pace
from benchmarks.loading import drafts_of
from benchmarks.results import Ratio, Result, Target, percentile
from benchmarks.rig import FEW_ROUNDS, Rig, Turn
from benchmarks.serve import Serve
from benchmarks.sides import CLIENTS, PUBLISHED, before_publishing, check_log, publish, receive
from benchmarks.wire import Endpoint, connected

_BULK_EVENTS = 15_000
_BULK_SIZE = 500
_PER_SECOND = 100
_PACED_EVENTS = 300


class _Delays(NamedTuple):
    p50: float
    p99: float


async def concurrent(rig: Rig) -> list[Result]:
    work = f"Publish, {CLIENTS} clients, one event a request"
    serve = await rig.shared()
    async with floors.serving(floors.group_commit(serve.db)) as floor:
        side = partial(publish, rig, serve=serve, clients=CLIENTS, events=PUBLISHED)
        ours, theirs = await rig.interleave(partial(side, work=work), partial(side, to=floor))
    await serve.settle()
    return [Ratio(work, ours, "floor: a handler that group-commits", theirs, Target("≥", 0.6))]


async def bulk(rig: Rig) -> list[Result]:
    serve, work = await rig.shared(), f"Publish, {_BULK_SIZE} events a request"

    async def inorder(turn: Turn) -> float:
        return await publish(rig, turn, serve, 1, _BULK_EVENTS, size=_BULK_SIZE, work=work)

    async def floor(turn: Turn) -> float:
        drafts = drafts_of(range(turn.size(_BULK_EVENTS, _BULK_SIZE)), padding())
        requests = [drafts[n : n + _BULK_SIZE] for n in range(0, len(drafts), _BULK_SIZE)]
        expected = await before_publishing(serve, len(drafts))
        figure = await floors.bare_appends(serve.db, requests)
        await check_log(turn, serve, expected, 1)
        return figure

    ours, theirs = await rig.interleave(inorder, floor, rounds=FEW_ROUNDS)
    await serve.settle()
    return [Ratio(work, ours, "floor: the append statement", theirs, Target("≥", 0.5))]


async def latency(rig: Rig) -> list[Result]:
    serve, work = await rig.shared(), f"Publish to arrival at {_PER_SECOND} events/s"

    async def inorder(turn: Turn) -> _Delays:
        path = rig.receiver.new_path()
        async with serve.system(rig.receiver.url + path) as id:
            await serve.start(id)
            await serve.at_rest()
            async with rig.counting(serve, turn, work, turn.size(_PACED_EVENTS)):
                return await _delays(rig, turn, serve, serve.events, path)

    async def floor(turn: Turn) -> _Delays:
        path = rig.receiver.new_path()
        async with (
            connected(Endpoint(rig.receiver.url + path)) as client,
            floors.serving(floors.commit_then_post(serve.db, client)) as endpoint,
        ):
            return await _delays(rig, turn, serve, endpoint, path)

    ours, theirs = await rig.interleave(inorder, floor, rounds=FEW_ROUNDS)
    return [
        Ratio(
            f"{work}, {name}",
            [getattr(delays, name) for delays in ours],
            "floor: commit, then POST",
            [getattr(delays, name) for delays in theirs],
            Target("≤", bound),
            "ms",
        )
        for name, bound in (("p50", 2), ("p99", 4))
    ]


async def _delays(rig: Rig, turn: Turn, serve: Serve, endpoint: Endpoint, path: str) -> _Delays:
    expected = await serve.next(turn.size(_PACED_EVENTS))
    published: dict[int, Published] = {}

    async def set_off() -> None:
        published.update(await rig.generator.run(pace, endpoint, len(expected), _PER_SECOND))

    [arrivals] = await receive(rig, turn, [path], expected, set_off)
    arrived = zip(arrivals.positions, arrivals.times, strict=True)
    delays = [(at - published[position].sent) * 1000 for position, at in arrived]
    return _Delays(percentile(delays, 50), percentile(delays, 99))

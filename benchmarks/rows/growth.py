"""The rows that show how cost grows. Each has Inorder under a lighter load as its reference."""

import asyncio
import time
from contextlib import AsyncExitStack
from functools import partial
from statistics import median

from benchmarks.arrivals import WrongResult, rate
from benchmarks.events import RARE_EVERY, RARE_TYPE, TYPE
from benchmarks.loading import QUIET, copy_system, load_log
from benchmarks.receiver import Plan
from benchmarks.results import RATE, Limit, Note, Ratio, Result, Target
from benchmarks.rig import Rig, Turn
from benchmarks.rows.delivery import BATCH
from benchmarks.serve import Serve
from benchmarks.sides import (
    CLIENTS,
    ONE_BY_ONE,
    PUBLISHED,
    Delivered,
    catch_up,
    one_by_one,
    publish,
    publish_at_once,
    receive,
)

KEEPS_UP = Target("≥", 0.9)
# That margin is a tenth, and short rounds differ by more.
_MANY_ROUNDS = 7
_CHECKED_BACKLOG = 30_000
_CROWD = 10_000
# A whole number of each of Inorder's polling periods. A poll may still fall on the edge of one
# window and not of the other, which is what the tenth is for.
_IDLE_SECONDS = 3
_NO_GROWTH = Target("≤", 1.1)
_HANGING = 200
_LARGE_SYSTEMS = 20
_LARGE_EVENTS = 100
LARGE_BYTES = (1 << 20) - 256  # Leaves room for the other fields in the limit on an event.


async def backlog(rig: Rig) -> list[Result]:
    near, far = await rig.shared(), await rig.long()

    async def whole(serve: Serve, turn: Turn) -> Delivered:
        events = min(serve.loaded, _CHECKED_BACKLOG) if turn.checking else serve.loaded
        return await catch_up(rig, turn, serve, await serve.last(events), batch=BATCH)

    async def sparse(turn: Turn) -> Delivered:
        expected = range(RARE_EVERY, far.loaded + 1, RARE_EVERY)
        return await catch_up(rig, turn, far, expected, batch=BATCH, topic=f"*/{RARE_TYPE}")

    sides = partial(whole, near), partial(whole, far), sparse
    shorts, longs, sparses = await rig.interleave(*sides, rounds=1)  # It can take half a minute.
    work = f"A backlog of {far.loaded:,}, batched"
    rates = [[each.rate for each in side] for side in (longs, shorts)]
    times = [[each.seconds for each in side] for side in (sparses, longs)]
    rare = f"A topic that matches 1 in {RARE_EVERY:,}, over {far.loaded:,}"
    return [
        Ratio(work, rates[0], f"a backlog of {near.loaded:,}", rates[1], KEEPS_UP),
        Limit(f"{work}: memory", far.peak_mib(), Target("<", 250)),
        Ratio(rare, times[0], "the whole backlog", times[1], Target("<", 1 / 20), "s"),
    ]


async def crowd(rig: Rig) -> list[Result]:
    size, path = rig.timed.size(_CROWD), rig.receiver.new_path()
    work = f"{size:,} systems that match nothing"
    async with rig.fresh(work) as full, rig.fresh("no other systems") as empty:
        for serve in (full, empty):
            await load_log(serve, rig.timed.size(ONE_BY_ONE))
        async with full.system(rig.receiver.url + path, QUIET) as id:
            await full.start(id)
            await copy_system(full, id, size - 1)
            await full.at_rest()
            await asyncio.gather(full.settle(), empty.settle())
            results = await _beside_a_crowd(rig, work, full, empty)
            await _check_crowd_listens(rig, full, path, f"{QUIET}{size - 1}")
        return [*results, Limit(f"{work}: memory", full.peak_mib(), Target("<", 400))]


async def _beside_a_crowd(rig: Rig, work: str, full: Serve, empty: Serve) -> list[Result]:
    side = partial(publish, rig, clients=CLIENTS, events=PUBLISHED // 2)
    published = await rig.interleave(partial(side, serve=full), partial(side, serve=empty))
    await asyncio.gather(full.settle(), empty.settle())
    sent = await rig.interleave(partial(one_by_one, rig, full), partial(one_by_one, rig, empty))
    began, used = time.monotonic(), full.cpu_seconds()
    idle = await asyncio.gather(_idle_statements(rig, full), _idle_statements(rig, empty))
    busy = (full.cpu_seconds() - used) / (time.monotonic() - began)
    none = "no other systems"
    return [
        Ratio(f"{work}: publishing", published[0], none, published[1], KEEPS_UP),
        Ratio(f"{work}: delivery", sent[0], none, sent[1], KEEPS_UP),
        Ratio(f"{work}: idle", idle[0], none, idle[1], _NO_GROWTH, "statements/s"),
        Note(f"{work}: idle", busy * 100, "% of a core"),
    ]


async def _idle_statements(rig: Rig, serve: Serve) -> list[float]:
    await serve.at_rest()
    figures = []
    for _ in range(rig.rounds or 1):
        async with serve.counting() as count:
            await asyncio.sleep(_IDLE_SECONDS)
        figures.append(count.statements / _IDLE_SECONDS)
    return figures


async def _check_crowd_listens(rig: Rig, serve: Serve, path: str, stream: str) -> None:
    """Copies that did not run would cost nothing, so the last one must prove that it does."""
    event = {"stream": stream, "type": TYPE, "data": None}
    set_off = partial(serve.call, "POST", "/events", event)
    await receive(rig, Turn(rig.scale, checking=True), [path], await serve.next(1), set_off)


async def hanging(rig: Rig) -> list[Result]:
    serve = await rig.shared()
    paths = [rig.receiver.new_path() for _ in range(_HANGING)]

    async def beside_them(turn: Turn) -> float:
        await rig.receiver.expect(paths, Plan(hang=True))
        await publish_at_once(serve, 1)
        if not await rig.receiver.wait(paths):
            raise WrongResult("A system sent nothing while the others hung")
        figure = await one_by_one(rig, serve, turn)
        await rig.receiver.take(paths)
        await serve.caught_up()
        return figure

    async with AsyncExitStack() as stack:
        for number, path in enumerate(paths, 1):
            # A round is shorter than the default timeout. Timeouts spread evenly up to it make
            # requests fail, and be sent again, at least as often as in a long hang.
            timeout, retry = 10 * number / _HANGING, {"schedule": [1] * 1000}
            system = serve.system(rig.receiver.url + path, timeoutSeconds=timeout, retry=retry)
            await serve.start(await stack.enter_async_context(system))
        await serve.at_rest()
        alone = partial(one_by_one, rig, serve)
        ours, theirs = await rig.interleave(beside_them, alone, rounds=_MANY_ROUNDS)
    return [Ratio(f"One system beside {_HANGING} that hang", ours, "none hang", theirs, KEEPS_UP)]


async def large(rig: Rig) -> list[Result]:
    events = rig.timed.size(_LARGE_EVENTS)
    work = f"A backlog of {events} events of 1 MiB, {_LARGE_SYSTEMS} systems"
    async with rig.fresh("1 MiB events") as serve:
        await load_log(serve, events, data_bytes=LARGE_BYTES)
        [rates] = await rig.interleave(partial(_large, rig, serve), rounds=1)
        peak = serve.peak_mib()
    return [Limit(f"{work}: memory", peak, Target("<", 500)), Note(work, median(rates), RATE)]


async def _large(rig: Rig, serve: Serve, turn: Turn) -> float:
    expected = await serve.last(turn.size(_LARGE_EVENTS))
    paths = [rig.receiver.new_path() for _ in range(_LARGE_SYSTEMS)]
    async with AsyncExitStack() as stack:
        systems = [serve.system(rig.receiver.url + p, after=expected.start - 1) for p in paths]
        ids = [await stack.enter_async_context(system) for system in systems]

        async def start() -> None:
            await asyncio.gather(*map(serve.start, ids))

        return rate(await receive(rig, turn, paths, expected, start), expected)

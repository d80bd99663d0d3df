"""The rows that show how cost grows. Each has Inorder under a lighter load as its reference."""

import asyncio
import time
from contextlib import AsyncExitStack
from functools import partial
from statistics import median

from benchmarks.arrivals import WrongResult, rate
from benchmarks.events import RARE_EVERY, RARE_TYPE, TYPE, draft, padding
from benchmarks.loading import QUIET, copy_system, load_log
from benchmarks.receiver import Plan
from benchmarks.results import RATE, Limit, Note, Ratio, Result, Target
from benchmarks.rig import FEW_ROUNDS, SHARED_LOG, Rig, Turn
from benchmarks.rows.delivery import BATCH
from benchmarks.serve import Serve
from benchmarks.sides import (
    CLIENTS,
    ONE_BY_ONE,
    PUBLISHED,
    Delivered,
    all_accepted,
    catch_up,
    one_by_one,
    publish,
    receive,
)

_KEEPS_UP = Target("≥", 0.9)
# That margin is a tenth, and short rounds differ by more.
_MANY_ROUNDS = 7
_LONG_LOG = 1_000_000
_CROWD = 10_000
# A whole number of each of Inorder's polling periods. A poll may still fall on the edge of one
# window and not of the other, which is what the tenth is for.
_IDLE_SECONDS = 3
_NO_GROWTH = Target("≤", 1.1)
_HANGING = 200
_LARGE_SYSTEMS = 20
_LARGE_EVENTS = 100
_LARGE_BYTES = (1 << 20) - 256  # Leaves room for the other fields in the limit on an event.


async def backlog(rig: Rig) -> list[Result]:
    near = await rig.shared()
    long, short = rig.timed.size(_LONG_LOG, RARE_EVERY), rig.timed.size(SHARED_LOG, BATCH)
    async with rig.fresh("the long backlog") as far:
        await load_log(far, long)

        async def whole(serve: Serve, events: int, unit: int, turn: Turn) -> Delivered:
            expected = await serve.last(turn.size(events, unit))
            return await catch_up(rig, turn, serve, expected, batch=BATCH)

        async def sparse(turn: Turn) -> Delivered:
            expected = range(RARE_EVERY, long + 1, RARE_EVERY)
            return await catch_up(rig, turn, far, expected, batch=BATCH, topic=f"*/{RARE_TYPE}")

        shorts, longs, sparses = await rig.interleave(
            partial(whole, near, SHARED_LOG, BATCH),
            partial(whole, far, _LONG_LOG, RARE_EVERY),
            sparse,
            rounds=2,  # Each takes most of a minute.
        )
        peak = far.peak_mib()
    work = f"A backlog of {long:,}, batched"
    rates = [[each.rate for each in side] for side in (longs, shorts)]
    times = [[each.seconds for each in side] for side in (sparses, longs)]
    rare = f"A topic that matches 1 in {RARE_EVERY:,}, over {long:,}"
    return [
        Ratio(work, rates[0], f"a backlog of {short:,}", rates[1], _KEEPS_UP),
        Limit(f"{work}: memory", peak, Target("<", 250)),
        Ratio(rare, times[0], "the whole backlog", times[1], Target("<", 1 / 20), "s"),
    ]


async def crowd(rig: Rig) -> list[Result]:
    size, path = rig.timed.size(_CROWD), rig.receiver.new_path()
    work = f"{size:,} systems that match nothing"
    async with rig.fresh(work) as full, rig.fresh("no other systems") as empty:
        for serve in (full, empty):
            await load_log(serve, rig.timed.size(ONE_BY_ONE))
        async with full.system(rig.receiver.url + path, topic=QUIET) as id:
            await full.start(id)
            await copy_system(full, id, size - 1)
            await full.at_rest()
            await asyncio.gather(full.settle(), empty.settle())
            results = await _beside_a_crowd(rig, work, full, empty)
            await _check_crowd_listens(rig, full, path, f"{QUIET}{size - 1}")
        return [*results, Limit(f"{work}: memory", full.peak_mib(), Target("<", 400))]


async def _beside_a_crowd(rig: Rig, work: str, full: Serve, empty: Serve) -> list[Result]:
    turns = partial(rig.interleave, rounds=_MANY_ROUNDS)
    side = partial(publish, rig, clients=CLIENTS, events=PUBLISHED // 3)
    published = await turns(partial(side, serve=full), partial(side, serve=empty))
    await asyncio.gather(full.settle(), empty.settle())
    sent = await turns(partial(one_by_one, rig, full), partial(one_by_one, rig, empty))
    began, used = time.monotonic(), full.cpu_seconds()
    idle = await asyncio.gather(_idle_statements(rig, full), _idle_statements(rig, empty))
    busy = (full.cpu_seconds() - used) / (time.monotonic() - began)
    none = "no other systems"
    return [
        Ratio(f"{work}: publishing", published[0], none, published[1], _KEEPS_UP),
        Ratio(f"{work}: delivery", sent[0], none, sent[1], _KEEPS_UP),
        Ratio(f"{work}: idle", idle[0], none, idle[1], _NO_GROWTH, "statements/s"),
        Note(f"{work}: idle", busy * 100, "% of a core"),
    ]


async def _idle_statements(rig: Rig, serve: Serve) -> list[float]:
    await serve.at_rest()
    figures = []
    for _ in range(rig.rounds or FEW_ROUNDS):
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
        [position] = await serve.next(1)
        await rig.receiver.expect(paths, Plan(position, hang=True))
        await serve.call("POST", "/events", draft(0, 0, padding()))
        if not all(arrivals.times for arrivals in await rig.receiver.wait(paths)):
            raise WrongResult("A system sent nothing while the others hung")
        figure = await one_by_one(rig, serve, turn)
        await rig.receiver.take(paths)
        await all_accepted(serve, position)
        return figure

    async with AsyncExitStack() as stack:
        for number, path in enumerate(paths, 1):
            # A round is shorter than the default timeout. Timeouts spread evenly up to it make
            # requests fail, and be sent again, at least as often as in a long hang.
            policy = {"timeoutSeconds": 10 * number / _HANGING, "retry": {"schedule": [1] * 1000}}
            system = serve.system(rig.receiver.url + path, topic="*", after="now", **policy)
            await serve.start(await stack.enter_async_context(system))
        await serve.at_rest()
        alone = partial(one_by_one, rig, serve)
        ours, theirs = await rig.interleave(beside_them, alone, rounds=_MANY_ROUNDS)
    return [Ratio(f"One system beside {_HANGING} that hang", ours, "none hang", theirs, _KEEPS_UP)]


async def large(rig: Rig) -> list[Result]:
    events = rig.timed.size(_LARGE_EVENTS)
    work = f"A backlog of {events} events of 1 MiB, {_LARGE_SYSTEMS} systems"
    async with rig.fresh("1 MiB events") as serve:
        await load_log(serve, events, _LARGE_BYTES)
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

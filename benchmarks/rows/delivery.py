"""The rows in which systems with one lane catch up."""

import asyncio
from contextlib import AsyncExitStack
from functools import partial
from statistics import median

from benchmarks import floors
from benchmarks.arrivals import rate
from benchmarks.jetstream import jetstream
from benchmarks.results import RATE, Note, Ratio, Result, Target
from benchmarks.rig import FEW_ROUNDS, Rig, Turn
from benchmarks.serve import Serve
from benchmarks.sides import (
    ONE_BY_ONE,
    catch_up,
    one_by_one,
    publish_at_once,
    receive,
    reference_rate,
)
from benchmarks.wire import Client

BATCH = 100

_SINGLE = "One system, one event a request"
_BATCHED = f"One system, batches of {BATCH}"
_BATCHED_EVENTS = 40_000
# The peers search their queue for each job, so a short one is in their favour.
_PEER_EVENTS = 200
_PEER_SECONDS = 120
_SLOW_SECONDS = 0.02
_SLOW_REQUESTS = 30
_SYSTEMS = 100
_EVENTS_EACH = 100


async def single(rig: Rig) -> list[Result]:
    serve = await rig.shared()

    async def floor(turn: Turn) -> float:
        expected = await serve.last(turn.size(ONE_BY_ONE))
        events = await floors.read(serve.db, expected)
        send = partial(floors.one_by_one, db=serve.db, events=events)
        return await reference_rate(rig, turn, expected, send)

    def events(turn: Turn) -> int:
        return turn.size(ONE_BY_ONE)

    async def peer(turn: Turn) -> float:
        expected, path = range(1, turn.size(ONE_BY_ONE) + 1), rig.receiver.new_path()
        async with AsyncExitStack() as stack:
            forwarding = nats.forwarding(rig.receiver.url + path, through=expected[-1])
            set_off = partial(stack.enter_async_context, forwarding)
            return rate(await receive(rig, turn, [path], expected, set_off), expected)

    stored = await floors.read(serve.db, range(1, events(rig.timed) + 1))
    async with jetstream(rig.folder, {0: stored}) as nats:
        ours, theirs, peers = await rig.interleave(
            rig.costed(serve, _SINGLE, events, partial(one_by_one, rig, serve, work=_SINGLE)),
            rig.costed(serve, f"{_SINGLE}: the floor", events, floor),
            peer,
        )
    return [
        Ratio(_SINGLE, ours, "floor: POST, then UPDATE", theirs, Target("≥", 0.8)),
        Ratio(_SINGLE, ours, "NATS JetStream, one consumer", peers, None),
    ]


async def _batched(rig: Rig, serve: Serve, turn: Turn, work: str | None = None) -> float:
    expected = await serve.last(turn.size(_BATCHED_EVENTS, BATCH))
    return (await catch_up(rig, turn, serve, expected, batch=BATCH, work=work)).rate


async def batch(rig: Rig) -> list[Result]:
    serve = await rig.shared()

    async def floor(turn: Turn) -> float:
        expected = await serve.last(turn.size(_BATCHED_EVENTS, BATCH))
        send = partial(floors.in_batches, db=serve.db, positions=expected, size=BATCH)
        return await reference_rate(rig, turn, expected, send, batch=BATCH)

    ours, theirs = await rig.interleave(partial(_batched, rig, serve, work=_BATCHED), floor)
    return [Ratio(_BATCHED, ours, "floor: read, POST, UPDATE", theirs, Target("≥", 0.75))]


async def peers(rig: Rig) -> list[Result]:
    from benchmarks.peers import PEERS, empty_database  # Only this row needs them installed.

    serve = await rig.shared()

    async def peer(name: str, turn: Turn) -> float:
        expected = await serve.last(turn.size(_PEER_EVENTS))
        events = await floors.read(serve.db, expected)

        async def send(client: Client) -> None:
            async with (
                empty_database(serve) as database_url,
                PEERS[name](database_url, client, events) as work,
            ):
                await asyncio.wait_for(work(), _PEER_SECONDS)

        return await reference_rate(rig, turn, expected, send)

    unbatched, batched, *figures = await rig.interleave(
        partial(one_by_one, rig, serve),
        partial(_batched, rig, serve),
        *(partial(peer, name) for name in PEERS),
        rounds=FEW_ROUNDS,
    )
    rates = dict(zip(PEERS, figures, strict=True))
    better = max(rates, key=lambda name: median(rates[name]))
    reference = f"the faster job queue: {better}"
    return [
        Ratio(_SINGLE, unbatched, reference, rates[better], None),
        Ratio(_BATCHED, batched, reference, rates[better], Target("≥", 200)),
        *(Note(f"{name}, one system", median(its), RATE) for name, its in rates.items()),
    ]


async def slow(rig: Rig) -> list[Result]:
    return [
        await _slow(rig, "A 20 ms receiver, one event a request", 1, Target("≥", 0.9)),
        await _slow(rig, "A 20 ms receiver, batches of 500", 500, Target("≥", 0.7)),
    ]


async def _slow(rig: Rig, work: str, size: int, target: Target) -> Ratio:
    serve = await rig.shared()

    async def inorder(turn: Turn) -> float:
        expected = await serve.last(turn.size(_SLOW_REQUESTS) * size)
        return (await catch_up(rig, turn, serve, expected, batch=size, delay=_SLOW_SECONDS)).rate

    async def floor(turn: Turn) -> float:
        expected = await serve.last(turn.size(_SLOW_REQUESTS) * size)
        events = await floors.read(serve.db, expected)
        send = partial(floors.round_trips, events=events, size=size)
        return await reference_rate(rig, turn, expected, send, batch=size, delay=_SLOW_SECONDS)

    ours, theirs = await rig.interleave(inorder, floor, rounds=FEW_ROUNDS)
    return Ratio(work, ours, "one request per round trip", theirs, target)


async def fanout(rig: Rig) -> list[Result]:
    serve, work = await rig.shared(), f"{_SYSTEMS} systems at once"
    paths = [rig.receiver.new_path() for _ in range(_SYSTEMS)]

    async def inorder(turn: Turn) -> float:
        # One publish gives them all their backlog at one moment, which 100 calls of /start cannot.
        expected = await serve.next(turn.size(_EVENTS_EACH))
        set_off = partial(publish_at_once, serve, len(expected))
        async with rig.counting(serve, turn, work, len(expected) * _SYSTEMS):
            arrivals = await receive(rig, turn, paths, expected, set_off)
        await serve.caught_up()
        return rate(arrivals, expected)

    async def floor(turn: Turn) -> float:
        expected = await serve.last(turn.size(_EVENTS_EACH))
        events = await floors.read(serve.db, expected)
        send = partial(floors.without_database, events=events)
        return await reference_rate(rig, turn, expected, send, systems=_SYSTEMS)

    def events(turn: Turn) -> int:
        return turn.size(_EVENTS_EACH) * _SYSTEMS

    async with AsyncExitStack() as stack:
        for path in paths:
            await serve.start(
                await stack.enter_async_context(serve.system(rig.receiver.url + path))
            )
        await serve.at_rest()
        ours, theirs = await rig.interleave(
            rig.costed(serve, work, events, inorder),
            rig.costed(serve, f"{work}: the floor", events, floor),
            rounds=FEW_ROUNDS,
        )
    return [Ratio(work, ours, f"floor: {_SYSTEMS} loops, no database", theirs, Target("≥", 0.5))]

"""The rows in which one system with many lanes works through a backlog."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import cache, partial
from hashlib import sha256
from typing import Any

from benchmarks import floors
from benchmarks.arrivals import WrongResult, check_beginnings, check_requests, rate_between
from benchmarks.events import KEYS
from benchmarks.jetstream import jetstream
from benchmarks.receiver import Plan
from benchmarks.results import RATE, Limit, Note, Ratio, Result, Target
from benchmarks.rig import FEW_ROUNDS, Rig, Turn
from benchmarks.rows.delivery import BATCH
from benchmarks.serve import Serve
from benchmarks.wire import connected
from streams.events import Event

# Sends to a URL for as long as it is entered.
Sender = Callable[[str], AbstractAsyncContextManager[object]]

_LANES = 100
_MOST_LANES = 256
_QUICK, _SLOW = 0.02, 0.2
_WARM_UP_SECONDS = 0.5
_WINDOW_SECONDS = 2
# More than a peer or a floor can send in a round, even in its shortest lane.
_IN_MEMORY = 20_000
_BLOCKED = 7


@cache
def _positions(events: int, lanes: int) -> dict[int, list[int]]:
    """The positions of a loaded log in each lane."""
    hashes = [int.from_bytes(sha256(f"key-{key}".encode()).digest()[:4]) for key in range(KEYS)]
    positions = defaultdict(list)
    for position in range(1, events + 1):
        positions[hashes[position % KEYS] % lanes].append(position)
    return dict(positions)


async def _events(serve: Serve, lanes: int) -> dict[int, list[Event]]:
    events = await floors.read(serve.db, range(1, _IN_MEMORY + 1))
    return {n: [events[p - 1] for p in its] for n, its in _positions(_IN_MEMORY, lanes).items()}


def _inorder(serve: Serve, lanes: int, **options: Any) -> Sender:
    @asynccontextmanager
    async def sender(url: str) -> AsyncIterator[None]:
        async with serve.system(url, after=0, lanes=lanes, **options) as id:
            await serve.start(id)
            yield

    return sender


async def _sustained(
    rig: Rig,
    sender: Sender,
    expected: Mapping[int, list[int]],
    delay: float,
    turn: Turn,
    *,
    tls: bool = False,
    blocked: int | None = None,
) -> float:
    """Events a second in a window after a warm-up, while every lane still has a backlog."""
    path, window = rig.receiver.new_path(), turn.seconds(_WINDOW_SECONDS)
    every_lane_has_begun = frozenset(positions[0] for positions in expected.values())
    plan = Plan(every_lane_has_begun, turn.checking, delay, failing_lane=blocked)
    await rig.receiver.expect([path], plan)
    async with sender((rig.receiver.tls_url if tls else rig.receiver.url) + path):
        await rig.receiver.wait([path])
        await asyncio.sleep(_WARM_UP_SECONDS + window + 1.5 * delay)
    [lanes] = await rig.receiver.take([path])
    if blocked is not None and set(lanes.pop(blocked).positions) != {expected[blocked][0]}:
        raise WrongResult("The blocked lane passed its failed event")
    check_beginnings(
        f"Delivery to {path}", lanes, {n: expected[n] for n in expected if n != blocked}
    )
    start = min(each.times[0] for each in lanes.values()) + _WARM_UP_SECONDS
    return rate_between(lanes.values(), start, start + window)


async def lanes(rig: Rig) -> list[Result]:
    serve = await rig.shared()
    many, one = _positions(serve.loaded, _LANES), _positions(serve.loaded, 1)
    trusting = {"tls": {"caCertificate": rig.receiver.authority}}
    side = partial(partial, _sustained, rig)
    async with jetstream(rig.folder, await _events(serve, _LANES)) as nats:
        plain, secure, peer, single = await rig.interleave(
            side(_inorder(serve, _LANES), many, _QUICK),
            side(_inorder(serve, _LANES, webhook=trusting), many, _QUICK, tls=True),
            side(nats.forwarding, many, _QUICK),
            side(_inorder(serve, 1), one, _QUICK),
            rounds=FEW_ROUNDS,
        )
    work = f"{_LANES} lanes, {KEYS:,} keys, a 20 ms receiver"
    return [
        Ratio(work, plain, "one lane", single, Target("≥", 60)),
        Ratio(work, plain, f"NATS JetStream, {_LANES} consumers", peer, Target("≥", 1.2)),
        Ratio(f"{work}, over TLS", secure, "without TLS", plain, Target("≥", 0.8)),
    ]


async def wide(rig: Rig) -> list[Result]:
    serve = await rig.shared()
    expected, events = _positions(serve.loaded, _MOST_LANES), await _events(serve, _MOST_LANES)

    async def loop(url: str, lane: int) -> None:
        async with connected(floors.in_lane(url, lane)) as client:
            await floors.without_database(client, events[lane])

    @asynccontextmanager
    async def loops(url: str) -> AsyncIterator[None]:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(loop(url, lane)) for lane in events]
            yield
            for task in tasks:
                task.cancel()

    senders = _inorder(serve, _MOST_LANES), loops
    sides = (partial(_sustained, rig, sender, expected, _SLOW) for sender in senders)
    ours, theirs = await rig.interleave(*sides, rounds=FEW_ROUNDS)
    work, floor = f"{_MOST_LANES} lanes, a 200 ms receiver", f"floor: {_MOST_LANES} bare loops"
    return [Ratio(work, ours, floor, theirs, Target("≥", 0.85))]


async def blocked(rig: Rig) -> list[Result]:
    serve = await rig.long()
    expected = _positions(serve.loaded, _MOST_LANES)
    side = partial(_sustained, rig, _inorder(serve, _MOST_LANES), expected, _QUICK)
    ours, theirs = await rig.interleave(partial(side, blocked=_BLOCKED), side, rounds=FEW_ROUNDS)
    work = f"{_MOST_LANES} lanes with one blocked, a backlog of {serve.loaded:,}"
    whole = await _to_the_end(rig, serve, {n: its for n, its in expected.items() if n != _BLOCKED})
    return [
        Ratio(f"{work}, a 20 ms receiver", ours, "none is blocked", theirs, Target("≥", 0.9)),
        Limit(f"{work}: memory", serve.peak_mib(), Target("<", 300)),
        Note(f"{work}: the others to its end, in batches of {BATCH}", whole, RATE),
    ]


async def _to_the_end(rig: Rig, serve: Serve, expected: Mapping[int, list[int]]) -> float:
    """The other lanes get as far from the blocked one as the log allows."""
    path, ends = rig.receiver.new_path(), frozenset(its[-1] for its in expected.values())
    await rig.receiver.expect([path], Plan(ends, failing_lane=_BLOCKED))
    async with _inorder(serve, _MOST_LANES, batch={"maxEvents": BATCH})(rig.receiver.url + path):
        await rig.receiver.wait([path])
    [lanes] = await rig.receiver.take([path])
    for lane, positions in expected.items():
        check_requests(f"Delivery to lane {lane}", lanes[lane].positions, positions, BATCH)
    times = [at for lane in expected for at in lanes[lane].times]
    return sum(map(len, expected.values())) / (max(times) - min(times))

"""The two measurements that rows are made of: delivering events, and publishing them."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import msgspec

from benchmarks.arrivals import Arrivals, check_order, check_requests, rate
from benchmarks.events import STAMP_BYTES, draft, padding
from benchmarks.generator import flood
from benchmarks.receiver import Plan
from benchmarks.rig import Rig, Turn
from benchmarks.serve import Serve
from benchmarks.wire import Client, Endpoint, connected

ONE_BY_ONE = 1000
PUBLISHED = 8000
CLIENTS = 64

_STAMPS = f"""
SELECT position, substr(data, 1, {STAMP_BYTES - 1}) AS stamp FROM inorder.events
WHERE tenant = 'default' AND position >= $1 ORDER BY position
"""


class Delivered(NamedTuple):
    rate: float
    # From the call that set it off to the last arrival.
    seconds: float


async def receive(
    rig: Rig,
    turn: Turn,
    paths: list[str],
    expected: range,
    set_off: Callable[[], Awaitable[object]],
    *,
    batch: int = 1,
    delay: float = 0,
) -> list[Arrivals]:
    """Every path must get exactly the expected positions, in order."""
    await rig.receiver.expect(paths, Plan(frozenset(expected[-1:]), turn.checking, delay))
    await set_off()
    await rig.receiver.wait(paths)
    if turn.checking:
        await asyncio.sleep(0.1)  # A repeat of the last request would come now.
    arrivals = [lanes[0] for lanes in await rig.receiver.take(paths)]
    for path, its in zip(paths, arrivals, strict=True):
        if turn.checking:
            check_order(f"Delivery to {path}", its.events, expected)
        check_requests(f"Delivery to {path}", its.positions, expected, batch)
    return arrivals


async def reference_rate(
    rig: Rig,
    turn: Turn,
    expected: range,
    send: Callable[[Client], Awaitable[None]],
    *,
    systems: int = 1,
    batch: int = 1,
    delay: float = 0,
) -> float:
    """`send` delivers the expected events over a connection, once for each of `systems`."""
    paths = [rig.receiver.new_path() for _ in range(systems)]

    async def send_to(path: str) -> None:
        async with connected(Endpoint(rig.receiver.url + path)) as client:
            await send(client)

    async def send_all() -> None:
        await asyncio.gather(*map(send_to, paths))

    arrivals = await receive(rig, turn, paths, expected, send_all, batch=batch, delay=delay)
    return rate(arrivals, expected)


async def catch_up(
    rig: Rig,
    turn: Turn,
    serve: Serve,
    expected: range,
    *,
    batch: int = 1,
    delay: float = 0,
    topic: str = "*",
    work: str | None = None,
) -> Delivered:
    """A new system is started with `expected` as its backlog."""
    path, began = rig.receiver.new_path(), 0.0
    batching = {"maxEvents": batch} if batch > 1 else None
    after = expected.start - expected.step
    url = rig.receiver.url + path
    async with serve.system(url, topic, after=after, batch=batching) as id:

        async def start() -> None:
            nonlocal began
            began = time.monotonic()
            await serve.start(id)

        async with rig.counting(serve, turn, work, len(expected)):
            arrivals = await receive(rig, turn, [path], expected, start, batch=batch, delay=delay)
    return Delivered(rate(arrivals, expected), arrivals[0].times[-1] - began)


async def one_by_one(
    rig: Rig, serve: Serve, turn: Turn, work: str | None = None, events: int = ONE_BY_ONE
) -> float:
    expected = await serve.last(turn.size(events))
    return (await catch_up(rig, turn, serve, expected, work=work)).rate


async def publish_at_once(serve: Serve, events: int) -> None:
    rest = padding()
    await serve.call(
        "POST", "/events", b"[%b]" % b",".join(draft(0, n, rest) for n in range(events))
    )


async def publish(
    rig: Rig,
    turn: Turn,
    serve: Serve,
    clients: int,
    events: int,
    *,
    size: int = 1,
    to: Endpoint | None = None,
    work: str | None = None,
) -> float:
    """Events a second that Inorder, or the floor at `to`, acknowledged."""
    each = turn.size(events, clients * size) // clients
    expected = await before_publishing(serve, each * clients)
    async with rig.counting(serve, turn, work, len(expected)):
        figure = await rig.generator.run(flood, to or serve.events, clients, each // size, size)
    await check_log(turn, serve, expected, clients)
    return figure


async def before_publishing(serve: Serve, events: int) -> range:
    """Each side starts with no pages waiting to be written. Returns the positions to come."""
    await serve.db.execute("CHECKPOINT")
    return await serve.next(events)


async def check_log(turn: Turn, serve: Serve, expected: range, clients: int) -> None:
    """The log has gained what was acknowledged, with each client's events in its order."""
    check_order("The log", range(expected.start, await serve.head() + 1), expected)
    if not turn.checking:
        return
    rows = await serve.db.fetch(_STAMPS, expected.start)
    check_order("The log", [row["position"] for row in rows], expected)
    stamps = [msgspec.json.decode(row["stamp"] + b"}") for row in rows]
    for client in range(clients):
        numbers = [int(stamp["number"]) for stamp in stamps if int(stamp["client"]) == client]
        check_order(f"Client {client} in the log", numbers, range(len(expected) // clients))

"""One tenant's publishes and deliveries while another tenant does its worst."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import msgspec

from benchmarks.arrivals import WrongResult
from benchmarks.events import STAMP, TYPE, draft, padding
from benchmarks.generator import pace
from benchmarks.loading import copy_system, load_log
from benchmarks.receiver import Plan
from benchmarks.results import Limit, Note, Ratio, Result, Target, percentile
from benchmarks.rig import Rig, Turn
from benchmarks.rows.growth import KEEPS_UP, LARGE_BYTES
from benchmarks.serve import Refused, Serve
from benchmarks.sides import CLIENTS, ONE_BY_ONE, one_by_one, publish_at_once
from benchmarks.wire import Endpoint, connected

Noise = Callable[[Rig, Serve], AbstractAsyncContextManager[object]]

_NOISY = "noisy"
_MEMORY = Target("<", 512)
_PUBLISHES, _PER_SECOND = 60, 60
_LONG_POLLS = 1000
_WEBHOOKS = 50
_SYSTEMS = 2000
_keys = count()
_OPERANDS = {"type": "array", "items": {"$ref": "#"}}
_RECURSIVE = {
    "oneOf": [
        {"required": ["op"], "properties": {"op": {"const": op}, "args": _OPERANDS}}
        for op in ("and", "or", "not", "eq")
    ]
}


class _Service(NamedTuple):
    """What the quiet tenant gets."""

    publish_p95: float
    delivery: float


@asynccontextmanager
async def _running(*loops: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """The loops run until the block ends. One that fails ends the row."""
    tasks = [asyncio.create_task(loop) for loop in loops]
    try:
        await asyncio.sleep(0.2)
        yield
        for task in tasks:
            if task.done():
                task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


def _mistyped_events(_: Rig, serve: Serve) -> AbstractAsyncContextManager[None]:
    rule: object = {"op": "eg"}
    for _level in range(8):
        rule = {"op": "and", "args": [rule]}
    endpoint = serve.events_of(_NOISY)
    request = endpoint.request(
        msgspec.json.encode({"stream": "rule", "type": "saved", "data": rule})
    )

    async def publish() -> None:
        async with connected(endpoint, b"422") as client:
            while True:
                await client.send(request)

    return _running(*(publish() for _ in range(4)))


def _idempotent_publishes(_: Rig, serve: Serve) -> AbstractAsyncContextManager[None]:
    endpoint, body = serve.events_of(_NOISY), draft(0, 0, padding())

    async def publish() -> None:
        async with connected(endpoint, b"") as client:  # The noisy tenant may be refused.
            while True:
                await client.send(endpoint.request(body, b"Idempotency-Key: %d\r\n" % next(_keys)))

    return _running(*(publish() for _ in range(CLIENTS)))


@asynccontextmanager
async def _held_connections(_: Rig, serve: Serve) -> AsyncIterator[None]:
    """Uploads that stop just short of their end, and long polls that match nothing."""
    events = serve.events_of(_NOISY)
    upload = events.request(b" " * (16 << 20))[:-1]
    poll = b"GET /api/events?topic=nothing&wait=60&after=%d HTTP/1.1\r\nHost: inorder\r\n%b\r\n"
    head = (await serve.call("GET", f"/tenants/{_NOISY}"))["head"]
    async with AsyncExitStack() as stack:
        for request in [upload] * 3 + [poll % (head, events.headers)] * _LONG_POLLS:
            client = await stack.enter_async_context(connected(Endpoint(serve.url), b""))
            client.transport.write(request)
        await serve.at_rest()
        await serve.call("GET", f"/events?topic=nothing&wait=1&after={await serve.head() - 1}")
        yield


@asynccontextmanager
async def _locked_progress(rig: Rig, serve: Serve) -> AsyncIterator[None]:
    """A transaction locks the cursors and the row of a system that has events to send."""
    async with serve.system(rig.receiver.url, tenant=_NOISY) as id, serve.connection() as db:
        await serve.start(id, _NOISY)
        await serve.at_rest()
        async with db.transaction():
            for table in ("systems", "cursors"):
                await db.execute(
                    f"SELECT FROM inorder.{table} WHERE tenant = $1 FOR UPDATE", _NOISY
                )
            await serve.call(
                "POST", "/events", b"[%b]" % b",".join([draft(0, 0, padding())] * 9), _NOISY
            )
            yield


@asynccontextmanager
async def _drills(rig: Rig, serve: Serve) -> AsyncIterator[None]:
    async def drill(id: str) -> None:
        while True:
            await serve.start(id, _NOISY)
            try:
                await serve.call("POST", f"/systems/{id}/stop", {"notify": True}, _NOISY)
            except Refused as refusal:
                if refusal.status != 429:
                    raise

    async with serve.system(rig.receiver.url, tenant=_NOISY) as id, _running(drill(id)):
        yield


_NOISES: dict[str, Noise] = {
    "publishes mistyped events against a recursive schema": _mistyped_events,
    f"publishes with `Idempotency-Key` on {CLIENTS} connections": _idempotent_publishes,
    f"stalls three 16 MiB uploads and holds {_LONG_POLLS:,} long polls": _held_connections,
    "locks its own cursors": _locked_progress,
    "loops start and stop with `notify`": _drills,
}


async def _service(rig: Rig, serve: Serve, noise: Noise, turn: Turn) -> _Service:
    async with noise(rig, serve):
        times = await rig.generator.run(pace, serve.events, turn.size(_PUBLISHES), _PER_SECOND)
        waits = [(each.acknowledged - each.sent) * 1000 for each in times.values()]
        delivery = await one_by_one(rig, serve, turn, events=ONE_BY_ONE // 2)
    await serve.at_rest()
    return _Service(percentile(waits, 95), delivery)


async def noisy(rig: Rig) -> list[Result]:
    async with rig.fresh("a noisy neighbour") as serve:
        await load_log(serve, rig.timed.size(ONE_BY_ONE))
        await serve.call("POST", "/tenants", {"id": _NOISY})
        await serve.call("PUT", "/event-types/rule/saved", {"schema": _RECURSIVE}, _NOISY)
        noises: list[Noise] = [lambda *_: nullcontext(), *_NOISES.values()]
        sides = (partial(_service, rig, serve, noise) for noise in noises)
        idle, *figures = await rig.interleave(*sides, rounds=2)
        peak = serve.peak_mib()
    results: list[Result] = []
    waits, rates = map(list, zip(*idle, strict=True))
    for name, its in zip(_NOISES, figures, strict=True):
        work, quiet = f"Another tenant {name}", "it is idle"
        ours = [list(each) for each in zip(*its, strict=True)]
        results += [
            Ratio(f"{work}: publish, p95", ours[0], quiet, waits, Target("≤", 3, 50), "ms"),
            Ratio(f"{work}: delivery", ours[1], quiet, rates, Target("≥", 1 / 3)),
        ]
    return [*results, Limit("Another tenant does all of these: memory", peak, _MEMORY)]


async def memory(rig: Rig) -> list[Result]:
    """Receivers that never read, with as many bytes waiting for them as the limits allow."""
    systems = rig.timed.size(_SYSTEMS)
    batch = {"maxEvents": 1000, "maxBytes": 16 << 20}
    return [
        *await _beside_hanging(
            rig, f"{systems:,} hanging systems and an event of 1 MiB", systems, 1, 1
        ),
        *await _beside_hanging(
            rig,
            f"{_WEBHOOKS} hanging webhooks and batches of 16 MiB",
            1,
            _WEBHOOKS,
            32,
            batch=batch,
        ),
    ]


async def _beside_hanging(
    rig: Rig, work: str, systems: int, webhooks: int, events: int, **policy: Any
) -> list[Result]:
    path, data = rig.receiver.new_path(), STAMP % (0, 0) + padding(LARGE_BYTES)
    large = b'{"stream":"large","type":"%b","data":%b}' % (TYPE.encode(), data)
    async with rig.fresh(work) as serve:
        healthy = partial(one_by_one, rig, serve)
        for _ in range(events):
            await serve.call("POST", "/events", large)
        await publish_at_once(serve, rig.timed.size(ONE_BY_ONE))
        [alone] = await rig.interleave(healthy, rounds=3)
        await rig.receiver.expect([path], Plan(hang=True))
        # A short timeout brings a wave of failures and retries into the rounds.
        policy |= {"timeoutSeconds": 4, "retry": {"schedule": [1] * 1000}}
        async with serve.system(
            rig.receiver.url + path, *["large"] * webhooks, after=0, **policy
        ) as id:
            await serve.start(id)
            if systems > 1:
                await copy_system(serve, id, systems - 1)
            if not await rig.receiver.wait([path]):
                raise WrongResult("The hanging systems sent nothing")
            await serve.all_loaded()
            [beside] = await rig.interleave(healthy, rounds=3)
            await asyncio.sleep(rig.timed.seconds(3))
            peak, [lanes] = serve.peak_mib(), await rig.receiver.take([path])
    return [
        Limit(f"{work}: memory", peak, _MEMORY),
        Ratio(f"One system beside {work}", beside, "before they hang", alone, KEEPS_UP),
        Note(f"{work}: requests that hung", len(lanes[0].times), "requests"),
    ]

"""The floors: for each kind of work, the smallest honest program on Inorder's libraries."""

import asyncio
import base64
import hmac
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import aiohttp
import msgspec
from aiohttp import web

from base.postgres.database import Connection
from benchmarks.generator import Endpoint
from benchmarks.loading import append_call
from streams.events import Draft, Event
from streams.reading.scanner import COLUMNS, event_from
from streams.tenants import DEFAULT

Handler = Callable[[web.Request], Awaitable[web.Response]]

CURSOR_TABLE = "CREATE TABLE floor_cursor AS SELECT 0::bigint AS position"
_MOVE = "UPDATE floor_cursor SET position = $1"
_READ = f"""
SELECT {COLUMNS} FROM inorder.events
WHERE tenant = $1 AND position BETWEEN $2 AND $3 ORDER BY position
"""
_PAGE = 1000
_KEY = os.urandom(32)
_json = msgspec.json.Encoder().encode


class _Published(msgspec.Struct):
    stream: str
    type: str
    data: msgspec.Raw


_decode = msgspec.json.Decoder(_Published).decode


def signed(id: str, position: int, body: bytes) -> dict[str, str]:
    now = int(time.time())
    signature = hmac.digest(_KEY, b"%b.%d.%b" % (id.encode(), now, body), "sha256")
    return {
        "Content-Type": "application/json",
        "webhook-id": id,
        "webhook-timestamp": str(now),
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
        "inorder-position": str(position),
    }


async def post(http: aiohttp.ClientSession, url: str, headers: dict[str, str], body: bytes) -> None:
    async with http.post(url, data=body, headers=headers) as response:
        response.raise_for_status()


async def send(http: aiohttp.ClientSession, url: str, id: str, position: int, body: bytes) -> None:
    await post(http, url, signed(id, position, body), body)


async def read(db: Connection, positions: range) -> list[Event]:
    rows = await db.fetch(_READ, DEFAULT, positions[0], positions[-1])
    return [event_from(row, DEFAULT) for row in rows]


async def one_by_one(
    http: aiohttp.ClientSession, url: str, db: Connection, events: list[Event]
) -> None:
    for event in events:
        await send(http, url, event.id, event.position, _json(event))
        await db.execute(_MOVE, event.position)


async def in_batches(
    http: aiohttp.ClientSession, url: str, db: Connection, positions: range, size: int
) -> None:
    for page in range(0, len(positions), _PAGE):
        events = await read(db, positions[page : page + _PAGE])
        for start in range(0, len(events), size):
            batch = events[start : start + size]
            await send(http, url, batch[0].id, batch[-1].position, _json({"events": batch}))
            await db.execute(_MOVE, batch[-1].position)


async def without_database(http: aiohttp.ClientSession, url: str, events: list[Event]) -> None:
    for event in events:
        await send(http, url, event.id, event.position, _json(event))


async def round_trips(
    http: aiohttp.ClientSession, url: str, events: list[Event], size: int
) -> None:
    """Everything is built and signed beforehand, so only the round trips are left."""
    requests = []
    for start in range(0, len(events), size):
        batch = events[start : start + size]
        body = _json({"events": batch} if size > 1 else batch[0])
        requests.append((signed(batch[0].id, batch[-1].position, body), body))
    for headers, body in requests:
        await post(http, url, headers, body)


async def bare_appends(db: Connection, requests: list[list[Draft]]) -> float:
    """Returns events a second. The ids and the arguments are made beforehand."""
    calls = [append_call(drafts) for drafts in requests]
    began = time.monotonic()
    for call in calls:
        await db.fetch(*call)
    return sum(map(len, requests)) / (time.monotonic() - began)


async def _draft(request: web.Request) -> Draft:
    event = _decode(await request.read())
    return Draft(event.stream, event.type, bytes(event.data))


def _receipt(position: int) -> web.Response:
    body = b'{"data":[{"position":%d}]}' % position
    return web.Response(status=201, body=body, content_type="application/json")


def group_commit(db: Connection) -> Handler:
    waiting: list[tuple[Draft, asyncio.Future[int]]] = []
    running: list[asyncio.Task[None]] = []

    async def commit() -> None:
        while group := waiting.copy():
            waiting.clear()
            [(base, _)] = await db.fetch(*append_call([draft for draft, _ in group]))
            for position, (_, future) in enumerate(group, base + 1):
                future.set_result(position)
        running.clear()

    async def handle(request: web.Request) -> web.Response:
        draft, future = await _draft(request), asyncio.get_running_loop().create_future()
        waiting.append((draft, future))
        if not running:
            running.append(asyncio.create_task(commit()))
        return _receipt(await future)

    return handle


def commit_then_post(db: Connection, http: aiohttp.ClientSession, url: str) -> Handler:
    in_order = asyncio.Lock()

    async def handle(request: web.Request) -> web.Response:
        draft = await _draft(request)
        async with in_order:
            [(base, _)] = await db.fetch(*append_call([draft]))
            position = base + 1
            event = {"type": draft.type, "position": position, "data": msgspec.Raw(draft.data)}
            await send(http, url, f"evt_{position}", position, _json(event))
        return _receipt(position)

    return handle


@asynccontextmanager
async def serving(handler: Handler) -> AsyncIterator[Endpoint]:
    app = web.Application()
    app.router.add_post("/events", handler)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0, backlog=1024).start()
        yield Endpoint(f"http://127.0.0.1:{runner.addresses[0][1]}/events")
    finally:
        await runner.cleanup()

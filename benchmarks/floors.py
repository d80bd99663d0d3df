"""The floors: for each kind of work, the smallest program that does it on Inorder's libraries."""

import asyncio
import base64
import hmac
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import msgspec
from aiohttp import web

from base.postgres.database import Connection
from benchmarks.loading import append_call
from benchmarks.wire import Client, Endpoint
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
_HEADERS = (
    b"webhook-id: %b\r\nwebhook-timestamp: %d\r\nwebhook-signature: v1,%b\r\n"
    b"inorder-position: %d\r\n"
)
_PAGE = 1000
_KEY = os.urandom(32)
_json = msgspec.json.Encoder().encode


class _Published(msgspec.Struct):
    stream: str
    type: str
    data: msgspec.Raw


class _Numbers(msgspec.Struct):
    id: str
    position: int


_decode = msgspec.json.Decoder(_Published).decode
_decode_numbers = msgspec.json.Decoder(_Numbers).decode


def signed(client: Client, id: str, position: int, body: bytes) -> bytes:
    name, now = id.encode(), int(time.time())
    signature = base64.b64encode(hmac.digest(_KEY, b"%b.%d.%b" % (name, now, body), "sha256"))
    return client.endpoint.request(body, _HEADERS % (name, now, signature, position))


def send(client: Client, id: str, position: int, body: bytes) -> Awaitable[bytes]:
    return client.send(signed(client, id, position, body))


def send_encoded(client: Client, envelope: bytes) -> Awaitable[bytes]:
    """For a peer, which stores the envelope as it is sent."""
    event = _decode_numbers(envelope)
    return send(client, event.id, event.position, envelope)


def in_lane(url: str, lane: int) -> Endpoint:
    return Endpoint(url, b"inorder-lane: %d\r\n" % lane)


async def read(db: Connection, positions: range) -> list[Event]:
    rows = await db.fetch(_READ, DEFAULT, positions[0], positions[-1])
    return [event_from(row, DEFAULT) for row in rows]


async def one_by_one(client: Client, db: Connection, events: list[Event]) -> None:
    for event in events:
        await send(client, event.id, event.position, _json(event))
        await db.execute(_MOVE, event.position)


async def in_batches(client: Client, db: Connection, positions: range, size: int) -> None:
    for page in range(0, len(positions), _PAGE):
        events = await read(db, positions[page : page + _PAGE])
        for start in range(0, len(events), size):
            batch = events[start : start + size]
            await send(client, batch[0].id, batch[-1].position, _json({"events": batch}))
            await db.execute(_MOVE, batch[-1].position)


async def without_database(client: Client, events: list[Event]) -> None:
    for event in events:
        await send(client, event.id, event.position, _json(event))


async def round_trips(client: Client, events: list[Event], size: int) -> None:
    """Everything is built and signed beforehand, so only the round trips are left."""
    requests = []
    for start in range(0, len(events), size):
        batch = events[start : start + size]
        body = _json({"events": batch} if size > 1 else batch[0])
        requests.append(signed(client, batch[0].id, batch[-1].position, body))
    await client.send(*requests)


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
            base, *_ = await db.fetchval(*append_call([draft for draft, _ in group]))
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


def commit_then_post(db: Connection, client: Client) -> Handler:
    in_order = asyncio.Lock()

    async def handle(request: web.Request) -> web.Response:
        draft = await _draft(request)
        async with in_order:
            base, *_ = await db.fetchval(*append_call([draft]))
            position = base + 1
            event = {"type": draft.type, "position": position, "data": msgspec.Raw(draft.data)}
            await send(client, f"evt_{position}", position, _json(event))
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

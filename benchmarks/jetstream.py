"""The fastest peer: NATS JetStream on loopback, and a small forwarder that signs and POSTs.

Each lane is a subject with a durable consumer that allows one unacknowledged message. JetStream
does not sync a consumer's progress before the next message leaves, as Inorder does.
"""

import asyncio
import json
import secrets
import subprocess
import sysconfig
import tempfile
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import msgspec

from benchmarks.arrivals import WrongResult
from benchmarks.floors import in_lane, send_encoded
from benchmarks.serve import until
from benchmarks.wire import Client, connected
from streams.events import Event

_STREAM = "events"
_IN_FLIGHT = 500


class JetStream:
    def __init__(self, connection: Any, lanes: list[int]) -> None:
        self._js = connection.jetstream(timeout=30)
        self._lanes = lanes
        self._rounds = count()

    @asynccontextmanager
    async def forwarding(self, url: str, through: int | None = None) -> AsyncIterator[None]:
        """New consumers forward the stream from its start, or its first `through` messages."""
        from nats.js.api import ConsumerConfig

        begin, sent, number = asyncio.Event(), count(1), next(self._rounds)

        async def forward(client: Client, message: Any) -> None:
            await begin.wait()
            if through is None or next(sent) <= through:
                await send_encoded(client, message.data)
                await message.ack()

        async with AsyncExitStack() as stack:
            for lane in self._lanes:
                client = await stack.enter_async_context(connected(in_lane(url, lane)))
                # A push consumer, because a pull would add a round trip to each message.
                subscription = await self._js.subscribe(
                    f"{_STREAM}.{lane}",
                    stream=_STREAM,
                    durable=(name := f"round-{number}-lane-{lane}"),
                    config=ConsumerConfig(max_ack_pending=1),
                    cb=partial(forward, client),
                    manual_ack=True,
                )
                stack.push_async_callback(self._js.delete_consumer, _STREAM, name)
                stack.push_async_callback(subscription.unsubscribe)
            begin.set()
            try:
                yield
            finally:
                begin.clear()


@asynccontextmanager
async def jetstream(parent: Path, lanes: Mapping[int, list[Event]]) -> AsyncIterator[JetStream]:
    """A server that holds these events in a file store, with `sync_interval: always`."""
    with tempfile.TemporaryDirectory(prefix="nats-", dir=parent) as name:
        # Loading is not measured, so it is spared a sync for each message.
        async with _server(Path(name).absolute(), sync_interval="2m") as connection:
            await _load(connection.jetstream(timeout=30), lanes)
        async with _server(Path(name).absolute(), sync_interval="always") as connection:
            yield JetStream(connection, list(lanes))


async def _load(js: Any, lanes: Mapping[int, list[Event]]) -> None:
    await js.add_stream(name=_STREAM, subjects=[f"{_STREAM}.*"], storage="file")
    in_order = sorted((e.position, lane, e) for lane, events in lanes.items() for e in events)
    for start in range(0, len(in_order), _IN_FLIGHT):
        acknowledgements = [
            await js.publish_async(f"{_STREAM}.{lane}", msgspec.json.encode(event))
            for _, lane, event in in_order[start : start + _IN_FLIGHT]
        ]
        await asyncio.wait_for(asyncio.gather(*acknowledgements), 60)


@asynccontextmanager
async def _server(folder: Path, sync_interval: str) -> AsyncIterator[Any]:
    """Yields a connection. By default the server would listen on every interface."""
    import nats  # Only the rows with this peer need it installed.

    token = secrets.token_hex(16)
    settings = {
        "host": "127.0.0.1",
        "port": -1,  # Any free one.
        "ports_file_dir": str(folder),
        "authorization": {"token": token},
        "jetstream": {"store_dir": str(folder), "sync_interval": sync_interval},
    }
    (folder / "nats.conf").write_text(json.dumps(settings, ensure_ascii=False))
    command = [f"{sysconfig.get_path('scripts')}/nats-server", f"--config={folder}/nats.conf"]
    async with AsyncExitStack() as stack:
        log = stack.enter_context((folder / "nats.log").open("w"))
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        stack.callback(process.wait)
        stack.callback(process.terminate)
        ports = folder / f"nats-server_{process.pid}.ports"

        async def listening() -> bool:
            if process.poll() is not None:
                raise WrongResult(f"NATS did not start: {(folder / 'nats.log').read_text()}")
            return ports.exists() and ports.stat().st_size > 0

        await until("NATS to start", listening)
        [url] = json.loads(ports.read_text())["nats"]
        connection = await nats.connect(url, token=token, allow_reconnect=False)
        stack.push_async_callback(connection.close)
        yield connection

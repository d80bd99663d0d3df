"""Two peers: job queues on PostgreSQL, each set up to deliver one system's events in order."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any

import asyncpg
import msgspec
import pgqueuer
import procrastinate
from pgqueuer.types import QueueExecutionMode

from benchmarks.floors import send, send_encoded
from benchmarks.serve import Serve
from benchmarks.wire import Client
from streams.events import Event

Work = Callable[[], Coroutine[Any, Any, None]]
# Queues the events, and gives the function that works until they are sent.
Peer = Callable[[str, Client, list[Event]], AbstractAsyncContextManager[Work]]


@asynccontextmanager
async def empty_database(serve: Serve) -> AsyncIterator[str]:
    """On Inorder's server, and new each round, so that no dead rows slow a peer down."""
    await serve.db.execute("CREATE DATABASE peer")
    yield serve.database_url.replace("/postgres?", "/peer?")
    await serve.db.execute("DROP DATABASE peer WITH (FORCE)")


@asynccontextmanager
async def with_procrastinate(
    database_url: str, client: Client, events: list[Event]
) -> AsyncIterator[Work]:
    logging.getLogger("procrastinate").setLevel(logging.ERROR)
    app = procrastinate.App(connector=procrastinate.PsycopgConnector(conninfo=database_url))

    @app.task(name="deliver", lock="system")
    async def deliver(id: str, position: int, body: str) -> None:
        await send(client, id, position, body.encode())

    async def work() -> None:
        # The lock lets one job run at a time, so a second slot would find nothing to fetch.
        await app.run_worker_async(
            concurrency=1,
            wait=False,
            listen_notify=False,
            delete_jobs="never",
            install_signal_handlers=False,
        )

    async with app.open_async():
        await app.schema_manager.apply_schema_async()
        jobs: list[dict[str, Any]] = [
            {
                "id": event.id,
                "position": event.position,
                "body": msgspec.json.encode(event).decode(),
            }
            for event in events
        ]
        await deliver.batch_defer_async(*jobs)
        await app.connector.execute_query_async("ANALYZE procrastinate_jobs")
        yield work


@asynccontextmanager
async def with_pgqueuer(
    database_url: str, client: Client, events: list[Event]
) -> AsyncIterator[Work]:
    connection = await asyncpg.connect(database_url)
    queries = pgqueuer.Queries(pgqueuer.AsyncpgDriver(connection))
    manager = pgqueuer.QueueManager(queries)

    @manager.entrypoint("deliver", concurrency_limit=1)
    async def deliver(job: pgqueuer.Job) -> None:
        await send_encoded(client, job.payload or b"")
        if job.payload == payloads[-1]:
            manager.shutdown.set()

    async def work() -> None:
        # Its drain mode would be unfairly slow.
        await manager.run(batch_size=1, mode=QueueExecutionMode.continuous)

    try:
        await queries.install()
        payloads: list[bytes | None] = [msgspec.json.encode(event) for event in events]
        await queries.enqueue(["deliver"] * len(events), payloads, [0] * len(events))
        await connection.execute("ANALYZE pgqueuer")
        yield work
    finally:
        await asyncio.wait_for(connection.close(), 5)


PEERS: dict[str, Peer] = {"Procrastinate": with_procrastinate, "PgQueuer": with_pgqueuer}

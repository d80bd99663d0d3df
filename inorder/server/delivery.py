"""Wires the worker that delivers events."""

from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial

from api.calls import Services
from base.postgres.database import Database
from inorder.server.settings import Settings
from streams.reading.watcher import Watcher
from systems.delivery.worker import Worker
from systems.model.context import Context


def start_worker(
    stack: AsyncExitStack,
    settings: Settings,
    services: Services,
    db: Database,
    context: Context,
    watcher: Watcher,
) -> Callable[[], Awaitable[None]]:
    """Returns the function that stops it."""
    # A renewal that hangs must fail in time for another try within the lease.
    timeout = min(db.address.timeout, max(1, settings.lease_seconds / 3))
    lease_db = Database(replace(db.address, timeout=timeout), 1)
    stack.push_async_callback(lease_db.close)
    worker = Worker(
        context,
        lease_db,
        settings.lease_seconds,
        services.sender,
        watcher,
        services.health,
        settings.max_in_flight_bytes,
    )
    worker.start()
    return partial(worker.stop, settings.shutdown_seconds)

"""Wires one Inorder process together, starts its parts, and stops them in order."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial

from aiohttp import web
from sqlalchemy import update

from api.app import create_app
from api.calls import Services
from api.idempotency import prune_answers
from api.keys import Keyring
from base.health import Health
from base.postgres.database import Address, Database
from base.postgres.lock_watch import watch_for_stuck_sessions
from base.postgres.notifications import Notifier
from inorder.server.data_dir import DataDir
from inorder.server.jobs import Jobs
from inorder.server.schema import ensure_schema, reach
from inorder.server.settings import Settings
from streams.publishing.outbox import Sequencer
from streams.publishing.publisher import Publisher
from streams.reading.pull import Puller
from streams.reading.watcher import Watcher
from streams.retention import prune_events
from streams.tables import installation
from streams.tenants import DEFAULT
from systems.alerts.compose import Composer
from systems.alerts.dispatcher import Dispatcher
from systems.alerts.mailers import Folder
from systems.delivery.worker import Worker
from systems.manage.retention import first_needed, prune_records
from systems.model.context import INORDER, Context
from systems.model.vault import Vault
from systems.outbound.guard import Guard
from systems.outbound.sender import Sender
from systems.outbound.stalls import Stalls

log = logging.getLogger("inorder")

Stop = Callable[[], Awaitable[None]]


@dataclass(frozen=True)
class Setup:
    """The settings, and what start-up has worked out from them."""

    settings: Settings
    listener: socket.socket
    url: str
    database_url: str = field(repr=False)
    api_key: str = field(repr=False)
    vault: Vault
    migrate: bool = True
    # No other worker can be alive, so a lease left by a crash need not run out first.
    alone: bool = False


@asynccontextmanager
async def running_node(setup: Setup) -> AsyncIterator[Services]:
    settings = setup.settings
    address = await reach(setup.database_url, settings.database_timeout_seconds)
    await ensure_schema(address, migrate=setup.migrate)
    async with AsyncExitStack() as stack:
        db = _pool(stack, address, settings.database_connections)
        await setup.vault.adopt(db)
        await db.run(update(installation).values(max_event_bytes=settings.max_event_bytes))
        if setup.alone:
            await db.run("DELETE FROM inorder.workers")
        # Background work has connections of its own, so that requests cannot starve it.
        background = _pool(stack, address, settings.database_connections)
        delay = 0.005 if settings.role == "all" else 0
        notifier = Notifier(background, await _listen_address(settings, address), delay=delay)
        stack.push_async_callback(_flush_briefly, notifier)
        health, stalls, guard = Health(), Stalls(), Guard(settings.networks)
        stack.push_async_callback(health.stop)
        watcher, sender = Watcher(background, notifier), Sender(guard, stalls)
        stack.push_async_callback(sender.close)
        services = Services(
            db=db,
            keyring=Keyring(db, setup.api_key),
            vault=setup.vault,
            guard=guard,
            notifier=notifier,
            health=health,
            publisher=Publisher(db, watcher),
            puller=Puller(watcher, settings.max_long_polls),
            sender=sender,
            limits=settings.limits,
            public_url=settings.public_url or setup.url,
        )
        health.spawn("stall watch", stalls.watch())
        notifier.start(health)
        watcher.start(health)
        watch_for_stuck_sessions(_pool(stack, address, 1), health)
        runner = await _serve_http(setup, services)
        stopping: list[Stop] = [runner.cleanup]
        if settings.role != "api":
            stopping += _start_work(stack, settings, services, background, watcher)
        try:
            yield services
        finally:
            services.puller.close()
            await asyncio.gather(*(stop() for stop in stopping))


def _pool(stack: AsyncExitStack, address: Address, size: int) -> Database:
    db = Database(address, size)
    stack.push_async_callback(db.close)
    return db


async def _flush_briefly(notifier: Notifier) -> None:
    with suppress(TimeoutError):
        await asyncio.wait_for(notifier.flush(), 1)


async def _listen_address(settings: Settings, address: Address) -> Address:
    if settings.database_direct_url is None:
        return address
    url = settings.database_direct_url.get_secret_value()
    return await reach(url, address.timeout, "INORDER_DATABASE_DIRECT_URL")


async def _serve_http(setup: Setup, services: Services) -> web.AppRunner:
    settings = setup.settings
    app = create_app(
        services,
        serve_api=settings.role != "worker",
        publish_bytes=max(settings.max_pending_bytes, settings.max_request_bytes),
    )
    runner = web.AppRunner(
        app,
        access_log=None,
        shutdown_timeout=min(settings.shutdown_seconds, 5),
        auto_decompress=False,  # `api.bodies` inflates, within limits.
        max_line_size=16384,
        read_bufsize=65536,
    )
    await runner.setup()
    await web.SockSite(runner, setup.listener, backlog=1024).start()
    return runner


def _start_work(
    stack: AsyncExitStack, settings: Settings, services: Services, db: Database, watcher: Watcher
) -> list[Stop]:
    health, notifier = services.health, services.notifier
    context = Context(db, DEFAULT, INORDER, services.vault, services.guard, notifier)
    # A renewal that hangs must fail in time for another try within the lease.
    timeout = min(db.address.timeout, max(1, settings.lease_seconds / 3))
    lease_db = _pool(stack, replace(db.address, timeout=timeout), 1)
    worker = Worker(context, lease_db, settings.lease_seconds, services.sender, watcher, health)
    worker.start()
    Sequencer(db, services.publisher, notifier, services.limits).start(health)

    folder = Folder(DataDir(settings.data_dir).path / "alerts")
    if settings.smtp is None:
        log.warning("INORDER_SMTP_URL is not set, so alerts are written to %s", folder.path)
    composer = Composer(settings.mail_from, services.public_url)
    dispatcher = Dispatcher(db, composer, settings.smtp or folder)
    jobs = Jobs(health)
    jobs.every(1, "alerts", dispatcher.send_due)
    jobs.every(settings.prune_seconds, "retention", partial(_prune, db))
    jobs.start()
    notifier.on("alerts", lambda _: jobs.run_now("alerts"))

    async def stop_jobs() -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(dispatcher.stop(), settings.shutdown_seconds)
        jobs.stop()

    return [partial(worker.stop, settings.shutdown_seconds), stop_jobs]


async def _prune(db: Database) -> None:
    await prune_answers(db)
    await prune_records(db)
    await prune_events(db, first_needed)

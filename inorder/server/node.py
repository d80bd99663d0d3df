"""Wires one Inorder process together, starts its parts, and stops them in order."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

from sqlalchemy import update

from api.calls import Services
from api.idempotency import prune_replies
from api.sessions import prune_sessions
from base.errors import Unavailable
from base.health import Health
from base.postgres.connecting import reach
from base.postgres.database import Address, Database
from base.postgres.lock_watch import watch_for_stuck_sessions
from base.postgres.notifications import Notifier
from inorder.server.delivery import start_worker
from inorder.server.http import api_services, serve_http
from inorder.server.jobs import Jobs
from inorder.server.schema import ensure_schema
from inorder.server.sending import start_alerts, start_sending
from inorder.server.settings import Settings
from streams.publishing.outbox import Sequencer
from streams.publishing.publisher import Publisher
from streams.reading.watcher import Watcher
from streams.retention import prune_events
from streams.tables import installation
from streams.tenants import DEFAULT
from systems.manage.retention import first_needed, prune_records
from systems.manage.tenant_removal import remove_deleted_tenants
from systems.model.context import INORDER, Context
from systems.model.vault import Vault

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
    timeout, patience = settings.database_timeout_seconds, settings.database_wait_seconds
    address = await reach(setup.database_url, timeout, patience=patience)
    direct = await _direct_address(settings, address)
    await ensure_schema(direct, migrate=setup.migrate)
    async with AsyncExitStack() as stack:
        db = _pool(stack, address, settings.database_connections)
        await setup.vault.adopt(db)
        await db.run(update(installation).values(max_event_bytes=settings.max_event_bytes))
        if setup.alone:
            await db.run("DELETE FROM inorder.workers")
        # Background work has connections of its own, so that requests cannot starve it.
        background = _pool(stack, address, settings.database_connections)
        delay = 0.005 if settings.role == "all" else 0
        notifier = Notifier(background, direct, delay=delay)
        stack.push_async_callback(_flush_briefly, notifier)
        health = Health()
        stack.push_async_callback(health.stop)
        watcher = Watcher(background, notifier, lossless=settings.lossless_failover)
        await _check_logs(watcher)
        publisher = Publisher(db, watcher)
        stack.callback(publisher.checker.close)
        guard, sender = start_sending(stack, settings, health)
        services = api_services(
            settings,
            db=db,
            api_key=setup.api_key,
            vault=setup.vault,
            guard=guard,
            notifier=notifier,
            health=health,
            watcher=watcher,
            publisher=publisher,
            sender=sender,
            public_url=settings.public_url or setup.url,
        )
        notifier.start(health)
        watcher.start(health)
        watch_for_stuck_sessions(_pool(stack, address, 1), health)
        runner = await serve_http(settings, setup.listener, services)
        stopping: list[Stop] = [runner.cleanup]
        if settings.role != "api":
            context = Context(background, DEFAULT, INORDER, setup.vault, guard, notifier)
            stopping.append(start_worker(stack, settings, services, background, context, watcher))
            Sequencer(background, services.publisher, notifier, services.limits).start(health)
            jobs = Jobs(health)
            jobs.every(settings.prune_seconds, "retention", partial(_prune, background, settings))
            removal = partial(remove_deleted_tenants, background)
            jobs.every(min(settings.prune_seconds, 5), "tenant removal", removal)
            stopping.append(start_alerts(stack, settings, services, background))
            jobs.start()
            stack.callback(jobs.stop)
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


async def _check_logs(watcher: Watcher) -> None:
    """Makes any gaps before the first request. What takes long is left to the background."""
    with suppress(TimeoutError, Unavailable):
        async with asyncio.timeout(2):
            await watcher.catch_up()
            await watcher.checker.check_due()


async def _direct_address(settings: Settings, address: Address) -> Address:
    """For LISTEN and index builds, which need a session of their own."""
    if settings.database_direct_url is None:
        return address
    url = settings.database_direct_url.get_secret_value()
    return await reach(url, address.timeout, "INORDER_DATABASE_DIRECT_URL")


async def _prune(db: Database, settings: Settings) -> None:
    await prune_replies(db)
    await prune_sessions(db)
    await prune_records(db, settings.attempt_days)
    await prune_events(db, first_needed)

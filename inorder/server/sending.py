"""Wires what reaches out of a node: requests to receivers, and alerts."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress

from api.calls import Services
from base.health import Health
from base.postgres.database import Database
from inorder.server.data_dir import DataDir
from inorder.server.jobs import Jobs
from inorder.server.settings import Settings
from systems.alerts.compose import Composer
from systems.alerts.dispatcher import Dispatcher
from systems.alerts.mailers import Folder
from systems.outbound.dialer import Proxy
from systems.outbound.guard import Guard
from systems.outbound.sender import Sender
from systems.outbound.stalls import Stalls

log = logging.getLogger("inorder")


def start_sending(
    stack: AsyncExitStack, settings: Settings, health: Health
) -> tuple[Guard, Sender]:
    guard, stalls = Guard(settings.networks), Stalls()
    proxy = Proxy.from_url(settings.proxy_url.get_secret_value()) if settings.proxy_url else None
    sender = Sender(guard, stalls, proxy)
    stack.push_async_callback(sender.close)
    health.spawn("stall watch", stalls.watch())
    return guard, sender


def start_alerts(
    stack: AsyncExitStack, settings: Settings, services: Services, db: Database, jobs: Jobs
) -> Callable[[], Awaitable[None]]:
    """Returns the function that stops them."""
    folder = Folder(DataDir(settings.data_dir).path / "alerts")
    if settings.smtp is None:
        log.warning("INORDER_SMTP_URL is not set, so alerts are written to %s", folder.path)
    composer = Composer(settings.mail_from, services.public_url)
    dispatcher = Dispatcher(db, composer, settings.smtp or folder)
    jobs.every(1, "alerts", dispatcher.send_due)
    services.notifier.on("alerts", lambda _: jobs.run_now("alerts"))

    async def stop() -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(dispatcher.stop(), settings.shutdown_seconds)

    return stop

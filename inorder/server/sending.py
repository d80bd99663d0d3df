"""Wires what reaches out of a node: requests to receivers, alerts and sign-in emails."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial

from api.calls import Services
from base.health import Health
from base.postgres.database import Database
from inorder.server.data_dir import DataDir
from inorder.server.settings import Settings
from systems.alerts.alert_url import AlertUrl
from systems.alerts.compose import Composer
from systems.alerts.dispatcher import Dispatcher
from systems.alerts.mailers import Folder, Smtp, greeting_name
from systems.alerts.sign_in import SignInMailer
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
    stack: AsyncExitStack, settings: Settings, services: Services, db: Database
) -> Callable[[], Awaitable[None]]:
    """Returns the function that stops them."""
    mailer, url = mailer_of(settings), None
    if isinstance(mailer, Folder):
        log.warning("INORDER_SMTP_URL is not set, so alerts are written to %s", mailer.path)
    if settings.alert_url:
        url = AlertUrl(settings.alert_url.get_secret_value(), services.sender)
    composer = Composer(settings.mail_from, services.public_url, settings.owner_sign_in)
    dispatcher = Dispatcher(db, composer, mailer, url, settings.alerts_per_hour)
    dispatcher.start(services.health)
    services.notifier.on("alerts", dispatcher.due.set)
    return partial(dispatcher.stop, settings.shutdown_seconds)


def sign_in_mailer(settings: Settings) -> SignInMailer:
    return SignInMailer(mailer_of(settings), settings.mail_from)


def mailer_of(settings: Settings) -> Smtp | Folder:
    if settings.smtp is None:
        return Folder(DataDir(settings.data_dir).path / "alerts")
    return replace(settings.smtp, helo=settings.smtp_helo or greeting_name(settings.public_url))

"""Sets up the API and the console."""

import socket

from aiohttp import web

from api.app import create_app
from api.calls import Services
from api.keys import Keyring
from base.health import Health
from base.postgres.database import Database
from base.postgres.notifications import Notifier
from inorder.server.sending import sign_in_mailer
from inorder.server.settings import Settings
from streams.publishing.publisher import Publisher
from streams.reading.pull import Puller
from streams.reading.watcher import Watcher
from systems.model.vault import Vault
from systems.outbound.guard import Guard
from systems.outbound.sender import Sender


def api_services(
    settings: Settings,
    *,
    db: Database,
    api_key: str,
    vault: Vault,
    guard: Guard,
    notifier: Notifier,
    health: Health,
    watcher: Watcher,
    publisher: Publisher,
    sender: Sender,
    public_url: str,
) -> Services:
    return Services(
        db=db,
        keyring=Keyring(db, api_key),
        vault=vault,
        guard=guard,
        notifier=notifier,
        health=health,
        publisher=publisher,
        puller=Puller(watcher, settings.max_long_polls),
        sender=sender,
        sign_in_mailer=sign_in_mailer(settings),
        limits=settings.limits,
        public_url=public_url,
        owner_sign_in=settings.owner_sign_in,
    )


async def serve_http(
    settings: Settings, listener: socket.socket, services: Services
) -> web.AppRunner:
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
    await web.SockSite(runner, listener, backlog=1024).start()
    return runner

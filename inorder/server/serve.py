"""`inorder serve`: from settings to a running node, and back down on a signal."""

import asyncio
import errno
import gc
import logging
import resource
import signal
import socket
import sys
from contextlib import ExitStack, suppress
from ipaddress import ip_address

import uvloop

from api.keys import new_key
from base.errors import StartupError
from inorder.server.data_dir import API_KEY, URL, DataDir
from inorder.server.embedded import EmbeddedPostgres
from inorder.server.logs import configure_logging
from inorder.server.node import Setup, running_node
from inorder.server.settings import Settings
from inorder.server.storage import open_storage, secret_key, usable
from inorder.server.welcome import welcome
from systems.model.vault import Vault

log = logging.getLogger("inorder")


def serve(settings: Settings, *, migrate: bool = True, show_key: bool = False) -> None:
    configure_logging(settings.log_format, settings.log_level)
    _allow_many_sockets()
    # Until the loop takes the signals over, either one unwinds whatever has been started.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    data = DataDir(settings.data_dir)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        listener = stack.enter_context(listen(settings.host, settings.port))
        vault = Vault(secret_key(settings))
        storage = stack.enter_context(open_storage(settings))
        setup = Setup(
            settings,
            listener,
            url_of(settings.host, listener),
            storage.url,
            api_key=_operator_key(settings, data),
            vault=vault,
            migrate=migrate,
            alone=storage.embedded is not None,
        )
        uvloop.run(_run(setup, data, storage.embedded, show_key))


async def _run(
    setup: Setup, data: DataDir, embedded: EmbeddedPostgres | None, show_key: bool
) -> None:
    async with running_node(setup) as services:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        if embedded:
            services.health.repeat("embedded", lambda: _revive(embedded), lambda: asyncio.sleep(1))
        if setup.settings.role != "worker":
            _announce(setup, data, show_key)
        # Last, because scripts wait for this line.
        log.info("Listening on %s as role %s", setup.url, setup.settings.role)
        # The objects of start-up live for ever, so the collector need not look at it again.
        gc.freeze()
        gc.set_threshold(20_000, 20, 20)
        await stop.wait()
        log.info("Stopping")


def _announce(setup: Setup, data: DataDir, show_key: bool) -> None:
    settings, first_start = setup.settings, False
    if data.path.is_dir():
        with usable(data):
            first_start = settings.api_key is None and data.read(URL) is None
            data.write(URL, setup.url)
    if settings.log_format == "text":
        # Output that is not a terminal may be a log, which gets a generated key once only.
        shown = settings.api_key is None and (first_start or show_key or sys.stdout.isatty())
        key_file = None if settings.api_key else data.path / API_KEY
        key = setup.api_key if shown else None
        loopback = any(ip_address("127.0.0.1") in network for network in settings.networks)
        print(welcome(setup.url, key, key_file, loopback_allowed=loopback), flush=True)


def _operator_key(settings: Settings, data: DataDir) -> str:
    if settings.api_key:
        return settings.api_key.get_secret_value()
    with usable(data):
        return data.read_or_generate(API_KEY, new_key)[0]


async def _revive(embedded: EmbeddedPostgres) -> None:
    if embedded.process and embedded.process.poll() is not None:
        log.error("The embedded PostgreSQL has stopped; starting it again")
        embedded.start()


def listen(host: str, port: int) -> socket.socket:
    """Before anything else is started, so that a busy port fails at once."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        # For a name such as localhost, IPv4 is what every client tries.
        family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        return socket.create_server(address, family=family, backlog=1024)
    except (OSError, UnicodeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise StartupError(
                f"Port {port} on {host} is in use. Stop what listens there, or pass --port."
            ) from None
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise StartupError(f"Cannot listen on {host} port {port}: {cause}.") from None


def url_of(host: str, listener: socket.socket) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"


def _allow_many_sockets() -> None:
    """Each system that waits on a receiver holds one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65536 if hard == resource.RLIM_INFINITY else min(hard, 1 << 20)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))

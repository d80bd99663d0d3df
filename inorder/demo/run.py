"""Starts the demo's servers, and removes them however the demo ends."""

import asyncio
import secrets
import signal
import socket
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import aiohttp
import uvloop
from pydantic import SecretStr

from api.keys import new_key
from inorder.cli.shared.errors import INTERRUPTED
from inorder.cli.shared.terminal import faint, say
from inorder.demo.outside import HOST, running_mailbox, running_receiver
from inorder.demo.provider import Provider
from inorder.demo.stay import stay as stay_up
from inorder.demo.story import TIMEOUT_SECONDS, Story
from inorder.server.data_dir import DataDir
from inorder.server.embedded import EmbeddedPostgres
from inorder.server.logs import configure_logging
from inorder.server.node import Setup, running_node
from inorder.server.serve import listen, url_of
from inorder.server.settings import Settings
from systems.model.vault import Vault

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_READING_SECONDS = 0.6


def run_demo(*, stay: bool, port: int) -> int:
    """Returns the exit code. If a check fails, it raises `DemoFailed`."""
    configure_logging("text", "error")
    for number in _SIGNALS:
        signal.signal(number, _interrupt)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        listener = stack.enter_context(listen(HOST, port))
        say(faint("Starting a temporary PostgreSQL, Inorder, a receiver and an SMTP server..."))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="inorder-demo-")))
        database = stack.enter_context(EmbeddedPostgres(DataDir(folder)))
        stack.callback(_ignore_signals)
        return uvloop.run(_run(listener, folder, database.url, stay))
    return INTERRUPTED


def _interrupt(*_: object) -> None:
    _ignore_signals()
    raise KeyboardInterrupt


def _ignore_signals() -> None:
    """A second Ctrl-C must not cut the clean-up short."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)


async def _run(listener: socket.socket, folder: Path, database_url: str, stay: bool) -> int:
    loop, task, code = asyncio.get_running_loop(), asyncio.current_task(), INTERRUPTED
    assert task

    def cancel(*_: object) -> None:
        _ignore_signals()
        loop.call_soon_threadsafe(task.cancel)

    for number in _SIGNALS:
        signal.signal(number, cancel)
    with suppress(asyncio.CancelledError):
        async with running_receiver() as receiver, running_mailbox() as mailbox:
            setup = _setup(listener, folder, database_url, mailbox.url)
            async with running_node(setup), aiohttp.ClientSession() as session:
                provider = Provider(session, setup.url, setup.api_key)
                pause = _READING_SECONDS if sys.stdout.isatty() else 0
                story = Story(provider, receiver, mailbox, pause)
                try:
                    await story.run()
                    code = 0
                    if stay:
                        await stay_up(provider, receiver, mailbox, story.system)
                finally:
                    _ignore_signals()
    return code


def _setup(listener: socket.socket, folder: Path, database_url: str, smtp_url: str) -> Setup:
    # Not read from the environment, which may name a real database or mail server.
    settings = Settings.model_construct(
        data_dir=folder,
        smtp_url=SecretStr(smtp_url),
        allow_networks=HOST,
        owner_sign_in=True,
        shutdown_seconds=1,
        lease_seconds=TIMEOUT_SECONDS,
        database_timeout_seconds=TIMEOUT_SECONDS,
    )
    url, vault = url_of(HOST, listener), Vault(secrets.token_hex(32))
    return Setup(settings, listener, url, database_url, new_key(), vault, alone=True)

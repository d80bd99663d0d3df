"""Runs Inorder: in the test's own process, which is quick, or as a real `inorder serve`."""

import os
import random
import re
import signal
import socket
import subprocess
import sys
import uuid
from contextlib import asynccontextmanager, suppress
from functools import cache

from inorder.server.node import Setup, running_node
from inorder.server.serve import listen, url_of
from inorder.server.settings import Settings
from systems.model.vault import Vault
from tests.support.client import API_KEY, SECRET_KEY, Api
from tests.support.waiting import until

INORDER = [sys.executable, "-m", "inorder"]
LOOPBACK = "127.0.0.0/8"

vault = cache(Vault)


@asynccontextmanager
async def node_in_process(session, database_url, **settings):
    """`settings` are fields of `Settings`."""
    settings = Settings(**{"allow_networks": LOOPBACK, "shutdown_seconds": 0.2, **settings})
    with listen("127.0.0.1", 0) as listener:
        url = url_of("127.0.0.1", listener)
        setup = Setup(settings, listener, url, database_url, API_KEY, vault(SECRET_KEY))
        async with running_node(setup) as services:
            yield Api(session, url, services=services)


def environment(**settings):
    """This process's, with only these `INORDER_*` settings; None leaves one out."""
    clean = {name: value for name, value in os.environ.items() if not name.startswith("INORDER_")}
    given = {f"INORDER_{n.upper()}": str(v) for n, v in settings.items() if v is not None}
    return clean | given


def free_port():
    """Below the range that the system hands out, where another test could take it meanwhile."""
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


class Process:
    """A real `inorder serve`. `start` again after `stop` or `kill` brings it back."""

    def __init__(self, session, folder, *flags, command=INORDER, **settings):
        self._session = session
        self._command = [*command, "serve", "--port", "0", *flags]
        self._folder = folder
        defaults = {"api_key": API_KEY, "secret_key": SECRET_KEY, "allow_networks": LOOPBACK}
        self.settings = defaults | settings
        self.popen = None

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    async def start(self):
        self._log = self._folder / f"serve-{uuid.uuid4().hex[:8]}.log"
        with self._log.open("w") as log:
            self.popen = subprocess.Popen(
                self._command,
                cwd=self._folder,
                env=environment(**self.settings),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

        def listening():
            assert self.popen.poll() is None, self.output
            return re.search(r"Listening on (http://\S+) as", self.output)

        self.url = (await until(listening, lambda: f"serve to start: {self.output}", 90))[1]
        self.api = Api(self._session, self.url)
        return self

    def send_signal(self, number):
        self.popen.send_signal(number)

    async def stop(self, number=signal.SIGTERM):
        """Returns the exit code."""
        self.send_signal(number)
        await until(lambda: self.popen.poll() is not None, "serve to exit")
        return self.popen.returncode

    async def kill(self):
        await self.stop(signal.SIGKILL)

    async def close(self):
        if self.popen and self.popen.poll() is None:
            self.send_signal(signal.SIGCONT)
            # An embedded database has to be stopped properly, or its socket folder stays.
            await self.stop(signal.SIGKILL if self.settings.get("database_url") else signal.SIGTERM)

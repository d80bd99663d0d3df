"""Real processes, and a link to the server that can lose a response."""

import asyncio
import json
import os
import pty
import re
import subprocess
import uuid
from contextlib import asynccontextmanager, suppress

from aiohttp import web

from streams.gaps import mark_restored
from tests.support.waiting import until


class Command:
    def __init__(self, words, folder, **options):
        name = uuid.uuid4().hex[:8]
        self._out, self._err = folder / f"{name}.out", folder / f"{name}.err"
        with self._out.open("w") as out, self._err.open("w") as err:
            self.popen = subprocess.Popen(words, **{"stdout": out, "stderr": err, **options})

    @property
    def out(self):
        return self._out.read_bytes().decode()

    @property
    def err(self):
        return self._err.read_bytes().decode()

    async def says(self, pattern):
        def found():
            ended = self.popen.poll() is not None
            match = re.search(pattern, self.out + self.err)
            assert match or not ended, (pattern, self.out, self.err)
            return match

        return await until(found, lambda: f"{pattern} in {self.out}{self.err}")

    async def ends(self, signal=None):
        """Returns the exit code."""
        if signal:
            self.popen.send_signal(signal)
        await until(lambda: self.popen.poll() is not None, lambda: f"an exit: {self.err}")
        return self.popen.returncode

    def close(self):
        self.popen.kill()
        self.popen.wait()
        if self.popen.stdin:
            self.popen.stdin.close()


class Terminal:
    def __init__(self):
        self._master, self.slave = pty.openpty()
        os.set_blocking(self._master, False)
        self._seen = b""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self._master)
        os.close(self.slave)

    def type(self, text):
        os.write(self._master, text.encode())

    @property
    def text(self):
        with suppress(BlockingIOError):
            while True:
                self._seen += os.read(self._master, 65536)
        return self._seen.decode(errors="replace")


class Link:
    """Passes requests on. The `lose`th POST reaches the server, but its response is lost."""

    def __init__(self, api):
        self._api = api
        self.posts = 0
        self.lose = None
        # Whether the connection then hangs, or is cut.
        self.hang = True
        self.lost = False
        # Awaited ahead of each request.
        self.before = None

    async def handle(self, request):
        headers = {"Authorization": request.headers["Authorization"]}
        body = await request.read()
        if self.before:
            await self.before()
        reply = await self._api.send(request.method, request.raw_path, data=body, headers=headers)
        self.posts += request.method == "POST"
        if self.posts == self.lose and not self.lost:
            self.lost = True
            await asyncio.Event().wait() if self.hang else request.transport.abort()
        kept = {name: value for name, value in reply.headers.items() if name == "Retry-After"}
        return web.Response(status=reply.status, body=reply.body, headers=kept)


@asynccontextmanager
async def link_to(api):
    link, app = Link(api), web.Application(client_max_size=32 << 20)
    app.router.add_route("*", "/{path:.*}", link.handle)
    runner = web.AppRunner(app, shutdown_timeout=0.01, handler_cancellation=True)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    link.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
    try:
        yield link
    finally:
        await runner.cleanup()


async def make_gap(api):
    """Moves the log ahead, as a restore does. Returns the next position."""
    return (await mark_restored(api.services.db))["default"].next


def lines(numbers):
    return "".join(json.dumps({"stream": "s", "type": "t", "data": n}) + "\n" for n in numbers)


async def logged(api, field="data"):
    """One field of every event in the log."""
    values, after = [], ""
    while (page := await api.get(f"/api/events?limit=1000&after={after}"))["data"]:
        values += [event.get(field) for event in page["data"]]
        after = page["next"]
    return values

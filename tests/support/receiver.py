"""A real HTTP server on loopback that records what it is sent."""

import asyncio
import inspect
import json
from dataclasses import dataclass

from aiohttp import web

from tests.support.waiting import until


@dataclass
class Delivery:
    path: str
    headers: dict  # Names in lower case.
    body: bytes
    status: int | None = None

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def events(self):
        return self.json.get("events") or [self.json]

    @property
    def positions(self):
        return [event["position"] for event in self.events]

    @property
    def position(self):
        return int(self.headers["inorder-position"])

    @property
    def accepted(self):
        return self.status is not None and 200 <= self.status < 300


class Receiver:
    """`respond` is a status, or a function of the delivery that gives a status or a response."""

    def __init__(self):
        self.requests = []
        self.respond = 200

    async def __aenter__(self):
        app = web.Application(client_max_size=64 << 20)
        app.router.add_route("*", "/{path:.*}", self._handle)
        self._runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.01, handler_cancellation=True
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, backlog=1024).start()
        self.port = self._runner.addresses[0][1]
        self.url = f"http://127.0.0.1:{self.port}"
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()

    def at(self, path):
        return [each for each in self.requests if path in (None, each.path)]

    def sent(self, path=None):
        """The last position of each request, whatever its response."""
        return [each.position for each in self.at(path)]

    def accepted(self, path=None):
        """The positions of the events in accepted requests."""
        return [p for each in self.at(path) if each.accepted for p in each.positions]

    async def wait_for(self, count, path=None):
        """Waits until that many requests have arrived, and returns them."""
        await until(
            lambda: len(self.at(path)) >= count, lambda: f"{count} requests: {self.sent(path)}"
        )
        return self.at(path)

    def hold(self, status=200):
        """Holds responses back until the returned event is set."""
        gate = asyncio.Event()

        async def respond(_):
            await gate.wait()
            return status

        self.respond = respond
        return gate

    async def _handle(self, request):
        headers = {name.lower(): value for name, value in request.headers.items()}
        delivery = Delivery(request.raw_path, headers, await request.read())
        self.requests.append(delivery)
        response = self.respond(delivery) if callable(self.respond) else self.respond
        if inspect.isawaitable(response):
            response = await response
        if isinstance(response, int):
            response = web.Response(status=response)
        delivery.status = response.status
        return response

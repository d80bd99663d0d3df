"""An HTTP server in front of a node, which records requests and can make them fail."""

import asyncio
import json
import time
from dataclasses import dataclass

from aiohttp import web


@dataclass
class Seen:
    method: str
    path: str
    query: dict
    json: object
    at: float


def problem(status, code, **headers):
    return web.json_response({"code": code, "detail": "Try later."}, status=status, headers=headers)


class Front:
    """Each request takes the next item of `faults`, if there is one.

    A response is returned in the node's place. With "cut" or "hang", the node gets the request
    and its response is lost.
    """

    def __init__(self, api):
        self._api = api
        self.requests = []
        self.faults = []

    async def __aenter__(self):
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", self._handle)
        self._runner = web.AppRunner(app, shutdown_timeout=0.01, handler_cancellation=True)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}"
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()

    async def _handle(self, request):
        body = await request.read()
        given = json.loads(body) if body else None
        seen = Seen(request.method, request.path, dict(request.query), given, time.monotonic())
        self.requests.append(seen)
        fault = self.faults.pop(0) if self.faults else None
        if isinstance(fault, web.Response):
            return fault
        names = ("Authorization", "X-Tenant", "Idempotency-Key")
        headers = {name: request.headers[name] for name in names if name in request.headers}
        sending = self._api.send(request.method, request.raw_path, data=body, headers=headers)
        reply = await asyncio.shield(sending)
        if fault == "cut":
            request.transport.abort()
        elif fault == "hang":
            await asyncio.Event().wait()
        return web.Response(status=reply.status, body=reply.body)

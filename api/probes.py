"""`/healthz`, `/readyz` and `/metrics`, which nodes of every role serve."""

import asyncio
import time

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Gauge, generate_latest

from api.calls import OPERATOR_ONLY, Services
from api.routes import bearer_key
from base.errors import Unavailable
from base.postgres.writable import write_problem
from systems.model.metrics import measure

_READY_SECONDS = 2
_SLOW_MEASURE_SECONDS = 0.1

database_up = Gauge("inorder_database_up", "1 if the gauges could be read from the database.")


class Probes:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._measure_after = 0.0

    def add_to(self, app: web.Application) -> None:
        app.router.add_get("/healthz", self._alive)
        app.router.add_get("/readyz", self._ready)
        app.router.add_get("/metrics", self._metrics)

    async def _alive(self, _: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def _ready(self, _: web.Request) -> web.Response:
        problems = self._services.health.problems()
        try:
            problem = await asyncio.wait_for(write_problem(self._services.db), _READY_SECONDS)
        except TimeoutError:
            problem = "the database is unreachable"
        if problem:
            problems.insert(0, problem)
        if problems:
            raise Unavailable(f"Not ready: {'; '.join(problems)}.", code="not_ready")
        return web.json_response({"status": "ok"})

    async def _metrics(self, request: web.Request) -> web.Response:
        OPERATOR_ONLY.check(await self._services.keyring.caller(bearer_key(request)))
        await self._measure()
        headers = {"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        return web.Response(body=generate_latest(), headers=headers)

    async def _measure(self) -> None:
        """The gauges look at every system. Where that is slow, scrapes share one reading."""
        began = time.monotonic()
        if began < self._measure_after:
            return
        self._measure_after = float("inf")
        try:
            await asyncio.wait_for(measure(self._services.db), 5)
            database_up.set(1)
        except (Unavailable, TimeoutError):
            database_up.set(0)  # The counters still matter, most of all in an outage.
        finally:
            took = time.monotonic() - began
            self._measure_after = began + min(took * 20, 30) if took > _SLOW_MEASURE_SECONDS else 0

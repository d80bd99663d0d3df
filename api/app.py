"""Assembles the web application."""

from aiohttp import web

from api import operations
from api.calls import Services
from api.console import add_console, wants_page
from api.console.rendering import error_page
from api.openapi import add_openapi
from api.probes import Probes
from api.problems import problem_response
from api.routes import Handler, Routes


def create_app(services: Services, *, serve_api: bool, publish_bytes: int) -> web.Application:
    app = web.Application(middlewares=[_problems])
    Probes(services).add_to(app)
    if serve_api:
        routes = Routes(services, publish_bytes)
        # A path that ends in `.+` would hide the longer paths that begin like it.
        for operation in sorted(operations.ALL, key=lambda each: each.path.endswith(":.+}")):
            app.router.add_route(operation.method, operation.path, routes.handler(operation))
        add_openapi(app, services.public_url)
        add_console(app, services)
    return app


@web.middleware
async def _problems(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPRedirection:
        raise
    except Exception as error:
        return (error_page if wants_page(request) else problem_response)(error, request)

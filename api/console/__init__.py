"""The web console: pages rendered on the server, over the same operations as the API."""

from aiohttp import web

from api.calls import Services
from api.console import assets
from api.console.entrance import SERVICES
from api.console.pages import ROUTES
from api.console.prefix import local_path, serve_under_prefix

_FOR_PROGRAMS = ("api", "healthz", "readyz", "metrics", "openapi.json")


def add_console(app: web.Application, services: Services) -> None:
    app[SERVICES] = services
    serve_under_prefix(app, services.public_url)
    app.router.add_get("/static/{name}", assets.serve)
    app.add_routes(ROUTES)


def wants_page(request: web.Request) -> bool:
    """Whether an error outside any page, such as a wrong address, is for a person to read."""
    return (
        SERVICES in request.app
        and local_path(request).strip("/").partition("/")[0] not in _FOR_PROGRAMS
        and "text/html" in request.headers.get("Accept", "")
    )

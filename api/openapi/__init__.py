"""Serves the API's description at `/openapi.json`, and shows it at `/docs`."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import msgspec
from aiohttp import web
from yarl import URL

from api.openapi.document import describe_api

_HERE = Path(__file__).parent
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; connect-src 'self'; frame-ancestors 'none'; base-uri 'none'"
)


def add_openapi(app: web.Application, public_url: str) -> None:
    swagger = find_spec("swagger_ui")
    assert swagger and swagger.origin
    assets = Path(swagger.origin).parent / "static"
    prefix = URL(public_url).raw_path

    async def description(_: web.Request) -> web.Response:
        return web.Response(body=_encoded(prefix), content_type="application/json")

    app.router.add_get("/openapi.json", description)
    _add_file(app, "/docs", _HERE / "docs.html")
    _add_file(app, "/docs/start.js", _HERE / "start.js")
    for name in ("swagger-ui-bundle.js", "swagger-ui.css"):
        _add_file(app, f"/docs/{name}", assets / name)


def _add_file(app: web.Application, route: str, path: Path) -> None:
    async def serve(_: web.Request) -> web.FileResponse:
        return web.FileResponse(path, headers={"Content-Security-Policy": _POLICY})

    app.router.add_get(route, serve)


@cache
def _encoded(prefix: str) -> bytes:
    return msgspec.json.encode(describe_api() | {"servers": [{"url": prefix}]})

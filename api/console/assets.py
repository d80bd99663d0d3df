"""The style sheet, the script and the icon."""

import hashlib
from functools import cache
from pathlib import Path

from aiohttp import web

_TYPES = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}
_HEADERS = {"Cache-Control": "max-age=31536000, immutable", "X-Content-Type-Options": "nosniff"}


@cache
def _content(name: str) -> bytes:
    return (Path(__file__).parent / "static" / name).read_bytes()


@cache
def asset(name: str) -> str:
    """The address changes with the content, so an upgrade is never hidden by a cache."""
    return f"/static/{name}?v={hashlib.sha256(_content(name)).hexdigest()[:10]}"


async def serve(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    if name not in _TYPES:
        raise web.HTTPNotFound
    return web.Response(
        body=_content(name), content_type=_TYPES[name], charset="utf-8", headers=_HEADERS
    )

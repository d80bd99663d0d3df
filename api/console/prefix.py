"""Serving under the path of `INORDER_PUBLIC_URL`, whether or not the proxy strips it.

Routes are registered without the prefix, and every address that the console writes has it.
"""

from collections.abc import Awaitable, Callable

from aiohttp import web
from yarl import URL

PREFIX = web.AppKey("prefix", str)


def serve_under_prefix(app: web.Application, public_url: str) -> None:
    app[PREFIX] = URL(public_url).raw_path.rstrip("/")
    if app[PREFIX]:
        app.middlewares.append(_strip_prefix)


def prefixed(request: web.Request, path: str) -> str:
    return request.app[PREFIX] + path


def local_path(request: web.Request) -> str:
    """A path that is a route as it stands is left alone, so that a prefix such as `/api` cannot
    capture the requests of programs that bypass the proxy."""
    prefix, path = request.app[PREFIX], request.rel_url.raw_path
    if request.match_info.http_exception and f"{path}/".startswith(f"{prefix}/"):
        return path.removeprefix(prefix) or "/"
    return path


@web.middleware
async def _strip_prefix(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    """It calls the route's handler itself, so it must be the innermost middleware."""
    path = local_path(request)
    if path == request.rel_url.raw_path:
        return await handler(request)
    query = request.rel_url.raw_query_string
    request = request.clone(rel_url=URL.build(path=path, query_string=query, encoded=True))
    found = await request.app.router.resolve(request)
    request.match_info.update(found)
    return await found.handler(request)

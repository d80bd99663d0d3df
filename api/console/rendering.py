"""Turns a template into a response that a browser will treat strictly."""

from functools import partial
from typing import Any

import msgspec
from aiohttp import web
from jinja2 import Environment, PackageLoader, StrictUndefined

from api import calls
from api.console import wording
from api.console.assets import asset
from api.console.prefix import prefixed
from api.problems import problem_of

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}

_TEMPLATES = Environment(
    loader=PackageLoader("api.console"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.filters.update(
    number=wording.number,
    counted=wording.counted,
    plain=wording.plain,
    span=wording.span,
    milliseconds=wording.milliseconds,
    relative=wording.relative,
    due=wording.due,
    words=wording.words,
    action=wording.action,
    setting=wording.setting,
    absolute=wording.absolute,
    pretty=wording.pretty,
    prose=wording.prose,
    json=lambda value: msgspec.json.encode(value).decode(),
)
_TEMPLATES.globals.update(
    {name: each for name, each in vars(calls).items() if isinstance(each, calls.Access)},
    asset=asset,
    url_now=wording.url_now,
)


def render(request: web.Request, template: str, status: int, /, **values: Any) -> web.Response:
    defaults = {"visit": None, "notice": None, "url": partial(prefixed, request)}
    text = _TEMPLATES.get_template(template).render(defaults | values)
    body = text.encode(errors="replace")
    return web.Response(
        status=status, body=body, content_type="text/html", charset="utf-8", headers=HEADERS
    )


def redirect(location: str) -> web.Response:
    return web.Response(status=303, headers={"Location": location, **HEADERS})


def error_page(error: Exception, request: web.Request, **values: Any) -> web.Response:
    problem = problem_of(error, request)
    if isinstance(error, web.HTTPNotFound):
        problem.detail = "There is no page at this address."
    response = render(request, "error.html", problem.status, problem=problem, **values)
    if problem.status == 503:
        response.headers["Retry-After"] = "1"
    elif isinstance(error, web.HTTPMethodNotAllowed):
        response.headers["Allow"] = error.headers["Allow"]
    if not request.content.is_eof():
        response.force_close()
    return response

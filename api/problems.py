"""The one place where errors become HTTP: RFC 9457 problems."""

import logging
import math
from http import HTTPStatus
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from base import errors
from base.decoding import Output
from base.errors import InorderError

log = logging.getLogger("inorder")

CONTENT_TYPE = "application/problem+json"
_STATUSES: dict[type[InorderError], int] = {
    errors.Malformed: 400,
    errors.Unauthorized: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.Conflict: 409,
    errors.Pruned: 410,
    errors.TooLarge: 413,
    errors.UnsupportedEncoding: 415,
    errors.Invalid: 422,
    errors.RateLimited: 429,
}


class Problem(Output, kw_only=True, omit_defaults=True):
    """An error, in the form of RFC 9457."""

    type: str
    title: str
    status: int
    code: Annotated[str, Meta(description="Stable, for programs.")]
    detail: Annotated[str, Meta(description="The cause and how to fix it, for people.")]
    field: Annotated[str | None, Meta(description="The path of the invalid field.")] = None


def problem_of(error: Exception, request: web.BaseRequest) -> Problem:
    if isinstance(error, InorderError):
        # Any other kind is a temporary failure of Inorder's own: an overload or an outage.
        return _problem(_STATUSES.get(type(error), 503), error.code, error.detail, error.field)
    if isinstance(error, web.HTTPMethodNotAllowed):
        allowed = ", ".join(sorted(error.allowed_methods))
        return _problem(405, "method_not_allowed", f"This route accepts only {allowed}.")
    if isinstance(error, web.HTTPNotFound):
        return _problem(404, "not_found", "There is no such route. /docs lists them.")
    if isinstance(error, web.HTTPException):
        return _problem(error.status, HTTPStatus(error.status).name.lower(), error.reason)
    log.error("%s %s failed", request.method, request.rel_url.raw_path, exc_info=error)
    return _problem(500, "internal", "This is a bug in Inorder. The server's log has the cause.")


def problem_response(error: Exception, request: web.BaseRequest) -> web.Response:
    problem = problem_of(error, request)
    response = web.Response(
        status=problem.status, body=msgspec.json.encode(problem), content_type=CONTENT_TYPE
    )
    if problem.status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    elif problem.status == 503:
        response.headers["Retry-After"] = "1"
    elif isinstance(error, errors.RateLimited):
        response.headers["Retry-After"] = str(max(1, math.ceil(error.retry_after)))
    elif isinstance(error, web.HTTPMethodNotAllowed):
        response.headers["Allow"] = error.headers["Allow"]
    if not request.content.is_eof():
        response.force_close()  # The rest of a refused body is not worth reading.
    return response


def _problem(status: int, code: str, detail: str, field: str | None = None) -> Problem:
    return Problem(
        type="about:blank",
        title=HTTPStatus(status).phrase,
        status=status,
        code=code,
        detail=detail.encode(errors="replace").decode(),
        field=field and field.encode(errors="replace").decode(),
    )

"""Calls the HTTP API.

It is built on `http.client`, which loads in a tenth of aiohttp's time and neither follows a
redirect nor uses a proxy, so the key reaches the one server that was named.
"""

import select
from collections.abc import Iterator
from contextlib import suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from typing import Any
from urllib.parse import SplitResult, quote, urlencode, urlsplit

import msgspec

from base.errors import InorderError, Invalid, RateLimited
from inorder.cli.shared.endpoint import Endpoint
from inorder.cli.shared.errors import BY_STATUS, Failed, NoResponse, Unreachable

Json = dict[str, Any]

_CONNECT_SECONDS = 10
_RESPONSE_SECONDS = 60
_PAGE = 200


class _Problem(msgspec.Struct):
    code: str
    detail: str
    field: str | None = None


class Api:
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        parts = urlsplit(endpoint.url)
        self._prefix = f"{parts.path}/api/"
        self._connection = connection_to(parts, _CONNECT_SECONDS)
        self._headers = {
            "Authorization": f"Bearer {endpoint.key}",
            "Content-Type": "application/json",
            **({"X-Tenant": endpoint.tenant} if endpoint.tenant else {}),
        }

    def get(self, path: str, **query: object) -> Any:
        return self.call("GET", path, query=query)

    def post(self, path: str, body: object = None) -> Any:
        return self.call("POST", path, body)

    def patch(self, path: str, body: object) -> Any:
        return self.call("PATCH", path, body)

    def delete(self, path: str) -> Any:
        return self.call("DELETE", path)

    def listed(self, path: str, **query: object) -> Iterator[Json]:
        """Every item of a list, a page at a time."""
        after = ""
        while after is not None:
            page = self.get(path, limit=_PAGE, after=after, **query)
            yield from page["data"]
            after = page["next"]

    def call(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        query: Json | None = None,
        into: Any = Any,
        seconds: float = _RESPONSE_SECONDS,
    ) -> Any:
        """Returns the body of a 2xx as the type `into`. Any other status raises an error."""
        try:
            parameters = urlencode(given(**query or {}))
            data = None if body is None else msgspec.json.encode(body)
        except UnicodeEncodeError:
            raise Invalid("An argument is not valid UTF-8. Check the terminal's locale.") from None
        target = self._prefix + path + (f"?{parameters}" if parameters else "")
        response, reply = self._exchange(method, target, data, seconds)
        status = response.status
        try:
            if status in (202, 204) and not reply:
                return None
            if 200 <= status < 300:
                return msgspec.json.decode(reply, type=into)
            problem = msgspec.json.decode(reply, type=_Problem)
        except (msgspec.DecodeError, UnicodeError):
            if status == 429:  # A proxy in front of the server may have a limit of its own.
                detail = f"{self.endpoint.url} returned 429: too many requests."
                raise RateLimited(detail, retry_after=_retry_after(response)) from None
            raise self._foreign(status) from None
        if status == 429:
            raise RateLimited(problem.detail, retry_after=_retry_after(response))
        kind = BY_STATUS.get(status, NoResponse if status >= 500 else Failed)
        raise kind(problem.detail, code=problem.code, field=problem.field)

    def _exchange(
        self, method: str, target: str, data: bytes | None, seconds: float
    ) -> tuple[HTTPResponse, bytes]:
        connection = self._connected()
        try:
            connection.sock.settimeout(seconds)
            # A server that refuses a body may close the connection early, after its response.
            with suppress(BrokenPipeError, ConnectionResetError):
                connection.request(method, target, data, self._headers)
            response = connection.getresponse()
            return response, response.read()
        except BaseException as error:
            connection.close()
            if not isinstance(error, OSError | HTTPException):
                raise
            doubt = "" if method == "GET" else " The request may or may not have taken effect."
            detail = f"{self.endpoint.url} did not respond: {cause(error)}.{doubt}"
            raise NoResponse(detail) from None

    def _connected(self) -> HTTPConnection:
        connection = self._connection
        # An idle connection is readable only when the server has closed it.
        if connection.sock and select.select([connection.sock], [], [], 0)[0]:
            connection.close()
        try:
            if connection.sock is None:
                connection.connect()
        except OSError as error:
            connection.close()
            raise Unreachable(
                f"Cannot reach Inorder at {self.endpoint.url}: {cause(error)}. "
                "Start it with `inorder serve` or `make run`, or set INORDER_URL."
            ) from None
        return connection

    def _foreign(self, status: int) -> InorderError:
        """The error for a response from a proxy, or from some other program."""
        kind = NoResponse if status >= 500 else BY_STATUS[413] if status == 413 else Failed
        return kind(
            f"{self.endpoint.url} returned {status}, in a response that is not from Inorder. "
            "Check INORDER_URL, and any proxy in between."
        )


def _retry_after(response: HTTPResponse) -> int:
    seconds = response.getheader("Retry-After", "").strip()
    return max(int(seconds), 1) if seconds.isdecimal() and len(seconds) < 9 else 1


def connection_to(url: SplitResult, seconds: float) -> HTTPConnection:
    kind = HTTPSConnection if url.scheme == "https" else HTTPConnection
    return kind(url.hostname or "", url.port or kind.default_port, timeout=seconds)


def cause(error: BaseException) -> str:
    return getattr(error, "strerror", None) or str(error)[:200] or type(error).__name__


def segment(text: str) -> str:
    """A user's text as one part of a path."""
    if not text:
        raise Invalid("An id is empty. Check the variable that should hold it.")
    return quote(text, safe="", errors="replace")


def given(**fields: object) -> Json:
    """The fields that are not None."""
    return {name: value for name, value in fields.items() if value is not None}

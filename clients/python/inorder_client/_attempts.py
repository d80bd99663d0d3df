"""Decides, after each attempt of a call, whether to return, to wait or to raise."""

import random
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, Generic, TypeVar

import httpx

from ._calls import Call
from ._errors import InorderError, OutcomeUnknownError, RefusedError, UnavailableError

T = TypeVar("T")

_RETRIED_STATUSES = (408, 429, 502, 503, 504)
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout, httpx.ProxyError)
# An untrusted certificate, or a port that does not speak TLS. Waiting would not help.
_TLS_REFUSALS = ("CERTIFICATE_VERIFY_FAILED", "WRONG_VERSION_NUMBER")
_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 2


class Retry(Exception):
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


class Attempts(Generic[T]):
    def __init__(self, call: Call[T], retry_seconds: float, timeout_seconds: float) -> None:
        self._call = call
        self._deadline = time.monotonic() + retry_seconds
        self._pause = _FIRST_PAUSE_SECONDS
        # Whether any attempt so far may have taken effect.
        self._in_doubt = False
        self.request: dict[str, Any] = {
            "method": call.method,
            "url": call.path,
            "params": call.query,
            "headers": call.headers,
            "content": call.body,
            "timeout": timeout_seconds + float(call.query.get("wait", 0)),
        }

    def result(self, outcome: httpx.Response | httpx.RequestError) -> T:
        """Raises `Retry` if there should be another attempt."""
        if isinstance(outcome, httpx.RequestError):
            raise self._after_no_response(outcome) from outcome
        if outcome.is_success:
            try:
                return self._call.parse(outcome.json() if outcome.content else None)
            except (ValueError, TypeError, KeyError, AttributeError) as error:
                self._in_doubt = True
                raise self._final(_unexpected(outcome), UnavailableError) from error
        if outcome.status_code == 404 and self._call.method == "DELETE" and self._in_doubt:
            return self._call.parse(None)  # An earlier attempt deleted it.
        raise self._after_error_status(outcome)

    def _after_no_response(self, cause: httpx.RequestError) -> Exception:
        self._in_doubt |= not isinstance(cause, _NEVER_SENT)
        detail = f"Inorder did not respond ({str(cause) or type(cause).__name__})."
        error = InorderError(detail, "no_response")
        if any(reason in detail for reason in _TLS_REFUSALS):
            return self._final(error, UnavailableError)
        return self._retry(error, 0)

    def _after_error_status(self, response: httpx.Response) -> Exception:
        error, status = _problem(response), response.status_code
        self._in_doubt |= status >= 500 and error.code != "overloaded"
        if status in _RETRIED_STATUSES:
            return self._retry(error, _retry_after(response))
        return self._final(error, UnavailableError if status >= 500 else RefusedError)

    def _retry(self, error: InorderError, at_least: float) -> Exception:
        left = self._deadline - time.monotonic()
        if left <= at_least:
            return self._final(error, UnavailableError)
        pause = at_least + self._pause * random.uniform(0.5, 1)
        self._pause = min(self._pause * 2, _LONGEST_PAUSE_SECONDS)
        return Retry(min(pause, left))

    def _final(self, error: InorderError, kind: type[InorderError]) -> InorderError:
        facts = (error.code, error.field, error.status)
        if not self._in_doubt or self._call.method == "GET":
            return kind(error.detail, *facts)
        unknown = OutcomeUnknownError(f"The request may have taken effect. {error.detail}", *facts)
        unknown.ids = self._call.event_ids
        return unknown


def _problem(response: httpx.Response) -> InorderError:
    try:
        body = response.json()
        return InorderError(body["detail"], body["code"], body.get("field"), response.status_code)
    except (ValueError, TypeError, KeyError):
        return _unexpected(response)


def _unexpected(response: httpx.Response) -> InorderError:
    status = response.status_code
    detail = f"The response (HTTP {status}) is not from Inorder's API. Check the URL and any proxy."
    return InorderError(detail, "unexpected_response", None, status)


def _retry_after(response: httpx.Response) -> float:
    text: str = response.headers.get("Retry-After", "")
    if text.isdecimal():
        return float(text)
    with suppress(ValueError, OverflowError):
        return max(parsedate_to_datetime(text).timestamp() - time.time(), 0)
    return 0

"""The errors of a call. The class says whether the call can have changed anything."""

from collections.abc import Sequence


class InorderError(Exception):
    """`code`, `detail` and `field` come from the server's problem, if it sent one."""

    def __init__(
        self, detail: str, code: str = "", field: str | None = None, status: int | None = None
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.code = code
        self.field = field
        self.status = status


class RefusedError(InorderError):
    """The server refused the request. Nothing changed, and the same request would fail again."""


class UnavailableError(InorderError):
    """The server was unreachable or busy. Nothing changed, and the call can be made again."""


class OutcomeUnknownError(InorderError):
    """The request may have taken effect. It is safe to publish the events again with `ids`."""

    ids: Sequence[str] = ()

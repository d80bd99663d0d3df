"""Every error that Inorder explains to a person. `api.problems` turns them into HTTP."""


class InorderError(Exception):
    """`detail` gives the cause and how to fix it. `code` is stable, for programs."""

    code = "error"

    def __init__(self, detail: str, *, code: str | None = None, field: str | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        self.field = field
        if code:
            self.code = code


class Malformed(InorderError):
    code = "malformed"


class Invalid(InorderError):
    code = "invalid"


class TooLarge(InorderError):
    code = "too_large"


class UnsupportedEncoding(InorderError):
    code = "unsupported_encoding"


class Unauthorized(InorderError):
    code = "unauthorized"


class Forbidden(InorderError):
    code = "forbidden"


class NotFound(InorderError):
    code = "not_found"


class Conflict(InorderError):
    code = "conflict"


class Pruned(InorderError):
    code = "pruned"


class RateLimited(InorderError):
    """Refused because of the caller's own rate. It may try again in `retry_after` seconds."""

    code = "rate_limited"

    def __init__(self, detail: str, *, retry_after: float, code: str | None = None) -> None:
        super().__init__(detail, code=code)
        self.retry_after = retry_after


class Overloaded(InorderError):
    """Refused before anything was written."""

    code = "overloaded"


class Unavailable(InorderError):
    """The database did not respond, so a write may or may not have been committed."""

    code = "database_unavailable"


class PartlyUnavailable(Unavailable):
    """One node of a sharded database did not respond. Tenants on the others are not affected."""


class StartupError(InorderError):
    """The program cannot run as it is set up."""

    code = "startup"


def invalid(field: str, cause: str) -> Invalid:
    return Invalid(f"`{field}` {cause}", field=field)


def shown(text: str, limit: int = 60) -> str:
    """Quotes a user's text for a message: short, and free of control characters."""
    return repr(text if len(text) <= limit else text[:limit] + "…")

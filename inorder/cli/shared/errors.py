"""The errors that end a command, and their exit codes."""

from base import errors
from base.errors import InorderError

FAILED = 1
BAD_INPUT = 2
NOT_FOUND = 3
KEY_REFUSED = 4
UNREACHABLE = 5
CONFLICT = 6
RATE_LIMITED = 7
INTERRUPTED = 130


class Unreachable(InorderError):
    """No request was sent."""

    code = "unreachable"


class NoResponse(InorderError):
    """A request was sent, and may or may not have taken effect."""

    code = "no_answer"


class Failed(InorderError):
    """The command ran, and what it waited for or checked went wrong."""

    code = "failed"


class Interrupted(InorderError):
    code = "interrupted"


# These may pass, so the request is worth repeating.
TRANSIENT = (Unreachable, NoResponse, errors.Unavailable)

BY_STATUS: dict[int, type[InorderError]] = {
    400: errors.Malformed,
    401: errors.Unauthorized,
    403: errors.Forbidden,
    404: errors.NotFound,
    409: errors.Conflict,
    410: errors.Pruned,
    413: errors.TooLarge,
    422: errors.Invalid,
    503: errors.Unavailable,
}
_EXIT_CODES: dict[type[InorderError], int] = {
    **dict.fromkeys((errors.Malformed, errors.Invalid, errors.TooLarge), BAD_INPUT),
    **dict.fromkeys((errors.NotFound, errors.Pruned), NOT_FOUND),
    **dict.fromkeys((errors.Unauthorized, errors.Forbidden), KEY_REFUSED),
    **dict.fromkeys(TRANSIENT, UNREACHABLE),
    errors.Conflict: CONFLICT,
    errors.RateLimited: RATE_LIMITED,
    Interrupted: INTERRUPTED,
}


def exit_code(error: InorderError) -> int:
    return _EXIT_CODES.get(type(error), FAILED)


def located(error: InorderError, place: str) -> InorderError:
    """Puts the place where the error occurred in front of its message."""
    error.detail = f"{place}: {error.detail}"
    return error

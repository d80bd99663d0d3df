"""Why a request got no response. No message quotes a URL, which may hold a token."""

import errno
import os
from contextlib import ExitStack

from base.errors import InorderError

_OUT_OF_RESOURCES = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}


class OwnFault(InorderError):
    """A request failed because of this process or its machine. It spends no retry."""

    code = "own_fault"


class NoDescriptor(OwnFault):
    """Slow receivers hold all the file descriptors that requests may use. The node is healthy."""


class ProxyFault(OwnFault):
    """The operator's proxy is down, or refuses Inorder's login."""


class NoResponse(Exception):
    """The receiver's failure, in words for its owner."""


class Refused(NoResponse):
    """The address guard refused the destination."""


class Disconnected(NoResponse):
    """The connection ended, or turned out to be unusable, before a status line arrived."""


def raise_if_own(error: OSError) -> None:
    if error.errno in _OUT_OF_RESOURCES:
        raise OwnFault(f"This machine is out of resources: {reason(error)}") from error


def need_descriptors() -> None:
    """Raises OSError unless a few are free. C libraries take a file that they cannot open for an
    empty one, and so report an unknown name or an unknown authority."""
    with ExitStack() as opened:
        for _ in range(3):
            opened.callback(os.close, os.open(os.devnull, os.O_RDONLY))


def reason(error: OSError) -> str:
    return os.strerror(error.errno).lower() if error.errno else "no address responded"

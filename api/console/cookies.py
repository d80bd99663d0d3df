"""What the browser keeps for the console. Each value is encrypted, so any node can read it."""

import hmac
import re
import time
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import msgspec
from aiohttp import web

from api.console.prefix import prefixed
from api.links import SESSION_SECONDS
from api.sessions import Session
from base.errors import Forbidden, Unavailable
from systems.model.vault import Vault

T = TypeVar("T")


class _Expiring(msgspec.Struct):
    until: float
    value: msgspec.Raw


@dataclass(frozen=True)
class Sealed(Generic[T]):
    """A kind of value that the browser can hand back for a time, but not read or change."""

    name: str
    kind: type[T] = field(repr=False)
    seconds: int

    def seal(self, vault: Vault, value: T) -> str:
        plain = msgspec.json.encode({"until": time.time() + self.seconds, "value": value})
        return vault.seal(plain, self.name).rstrip("=")  # With padding, a cookie needs quotes.

    def open(self, vault: Vault, sealed: str) -> T | None:
        try:
            kept = msgspec.json.decode(vault.open(sealed + "==", self.name), type=_Expiring)
            value = msgspec.json.decode(kept.value, type=self.kind)
        except (Unavailable, msgspec.DecodeError):
            return None
        return value if kept.until > time.time() else None


class Cookie(Sealed[T]):
    def read(self, request: web.Request, vault: Vault) -> T | None:
        # Another installation on this host may have a cookie of the same name. Browsers send the
        # one with the longest path first, and `request.cookies` would keep the last.
        header = "; ".join(request.headers.getall("Cookie", ()))
        found = re.search(rf"(?:^|; *){self.name}=([^;]+)", header)
        return self.open(vault, found[1]) if found else None

    def write(self, request: web.Request, response: web.Response, vault: Vault, value: T) -> None:
        # Behind a proxy that ends TLS, only the browser's Origin shows that TLS is in use.
        secure = request.secure or request.headers.get("Origin", "").startswith("https://")
        response.set_cookie(
            self.name,
            self.seal(vault, value),
            max_age=self.seconds,
            path=_path(request),
            httponly=True,
            samesite="Lax",  # Strict would withhold it from the link in an alert.
            secure=secure,
        )

    def clear(self, request: web.Request, response: web.Response) -> None:
        response.del_cookie(self.name, path=_path(request))


def _path(request: web.Request) -> str:
    """Other applications on the same host do not get the cookie."""
    return prefixed(request, "") or "/"


SESSION = Cookie("inorder_session", Session, SESSION_SECONDS)
# The CSRF token of the sign-in forms, which have no session yet.
VISITOR = Cookie("inorder_visitor", str, SESSION_SECONDS)
NOTICE = Cookie("inorder_notice", str, 60)
# The input of a form that was posted after its session ended. The sign-in forms carry it along.
KEPT = Sealed("inorder_kept", dict[str, str], 2 * SESSION_SECONDS)


def from_this_site(request: web.Request) -> bool:
    return request.headers.get("Sec-Fetch-Site", "same-origin") in ("same-origin", "none")


def check_csrf(request: web.Request, given: str, expected: str | None) -> None:
    matches = expected and hmac.compare_digest(given.encode(), expected.encode())
    if not (matches and from_this_site(request)):
        raise Forbidden(
            "This form is out of date, or came from another site. Nothing was changed. "
            "Load the page again, and repeat what you did.",
            code="csrf",
        )

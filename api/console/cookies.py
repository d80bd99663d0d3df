"""What the browser keeps for us. Each value is encrypted, so any node can read it and no table
is needed."""

import hmac
import secrets
import time
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import msgspec
from aiohttp import web

from base.errors import Forbidden, Unavailable
from systems.model.vault import Vault

T = TypeVar("T")


class Session(msgspec.Struct):
    """It holds the key itself, which is looked up for each request: revoking the key ends it."""

    key: str
    csrf: str = msgspec.field(default_factory=secrets.token_urlsafe)

    def __repr__(self) -> str:
        return "Session(…)"


class _Expiring(msgspec.Struct):
    until: float
    value: msgspec.Raw


@dataclass(frozen=True)
class Cookie(Generic[T]):
    name: str
    kind: type[T] = field(repr=False)
    seconds: int

    def read(self, request: web.Request, vault: Vault) -> T | None:
        if not (sealed := request.cookies.get(self.name)):
            return None
        try:
            padded = sealed + "=="
            kept = msgspec.json.decode(vault.open(padded, self.name), type=_Expiring)
            value = msgspec.json.decode(kept.value, type=self.kind)
        except (Unavailable, msgspec.DecodeError):
            return None
        return value if kept.until > time.time() else None

    def write(self, request: web.Request, response: web.Response, vault: Vault, value: T) -> None:
        plain = msgspec.json.encode({"until": time.time() + self.seconds, "value": value})
        # Behind a proxy that ends TLS, only the browser's Origin tells that it is in use.
        secure = request.secure or request.headers.get("Origin", "").startswith("https://")
        response.set_cookie(
            self.name,
            vault.seal(plain, self.name).rstrip("="),  # With padding it would need quotes.
            max_age=self.seconds,
            httponly=True,
            samesite="Lax",  # Strict would withhold it from the link in an alert.
            secure=secure,
        )

    def clear(self, response: web.Response) -> None:
        response.del_cookie(self.name)


SESSION = Cookie("inorder_session", Session, 12 * 3600)
# The CSRF token of the sign-in form, which has no session yet.
VISITOR = Cookie("inorder_visitor", str, 12 * 3600)
NOTICE = Cookie("inorder_notice", str, 60)


def check_csrf(request: web.Request, given: str, expected: str | None) -> None:
    ours = request.headers.get("Sec-Fetch-Site", "same-origin") in ("same-origin", "none")
    if not (ours and expected and hmac.compare_digest(given.encode(), expected.encode())):
        raise Forbidden(
            "This form is out of date, or came from another site. Nothing was changed. "
            "Load the page again, and repeat what you did.",
            code="csrf",
        )

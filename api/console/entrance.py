"""The pages for a person who is not signed in, and the way there from any other page."""

import re
import secrets
from typing import Any, NamedTuple
from urllib.parse import parse_qs, urlencode

from aiohttp import web

from api.calls import Services
from api.console.cookies import SESSION, VISITOR
from api.console.forms import Form
from api.console.prefix import prefixed
from api.console.rendering import redirect, render
from streams.tenants import DEFAULT

SERVICES = web.AppKey("services", Services)

# A path on this server. Browsers read `//host` and `/\host` as another server.
_LOCAL = re.compile(r"/(?!/)[!-\[\]-~]*")
_SYSTEM = re.compile(r"/systems/(\w+)[^?]*\??(.*)")


class SystemPage(NamedTuple):
    tenant: str
    system_id: str

    @property
    def path(self) -> str:
        query = "" if self.tenant == DEFAULT else f"?{urlencode({'tenant': self.tenant})}"
        return f"/systems/{self.system_id}{query}"


def target_of(form: Form) -> str:
    """Where to go after signing in, without the path prefix."""
    return form["next"] if _LOCAL.fullmatch(form["next"]) else "/"


def system_at(path: str) -> SystemPage | None:
    if found := _SYSTEM.fullmatch(path):
        tenant = parse_qs(found[2]).get("tenant", [DEFAULT])[0]
        return SystemPage(tenant, found[1]) if tenant.isprintable() else None
    return None


def sign_in_address(request: web.Request, back: str) -> str:
    query = "" if back == "/" else f"?{urlencode({'next': back}, errors='replace')}"
    return prefixed(request, f"/sign-in{query}")


def to_sign_in(request: web.Request, back: str) -> web.Response:
    response = redirect(sign_in_address(request, back))
    if SESSION.name in request.cookies:
        SESSION.clear(request, response)
    return response


def show_entrance(
    request: web.Request, template: str, form: Form, status: int = 200, **values: Any
) -> web.Response:
    """The forms pass on `next`, and `kept` if a form's input is waiting."""
    services, target = request.app[SERVICES], target_of(form)
    token = VISITOR.read(request, services.vault) or secrets.token_urlsafe()
    by_email = services.owner_sign_in and system_at(target) is not None
    values |= {"form": form, "token": token, "target": target, "by_email": by_email}
    response = render(request, template, status, **values)
    VISITOR.write(request, response, services.vault, token)
    return response

"""One request by somebody who is signed in, and the decorator that makes a page of a function."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import urlencode

from aiohttp import web

from api.calls import Access, Call, Services
from api.console.cookies import NOTICE, SESSION, Session, check_csrf
from api.console.forms import Form, read_form
from api.console.reads import some_tenants
from api.console.rendering import error_page, redirect, render
from base.decoding import check_text, convert
from base.errors import Unauthorized
from base.paging import Paging
from streams.tenants import DEFAULT
from systems.model.overview import PAGE_SIZE

T = TypeVar("T")
Page = Callable[..., Awaitable[web.Response]]

SERVICES = web.AppKey("services", Services)
ROUTES = web.RouteTableDef()
# Sent by the script when it refreshes a page, or fetches a part of one.
_BACKGROUND = "X-Inorder-Background"


@dataclass
class Visit:
    request: web.Request
    call: Call
    session: Session
    # What was posted, or else the query.
    form: Form = field(default_factory=Form)
    tenants: list[str] = field(default_factory=list)

    @property
    def posted(self) -> bool:
        return self.request.method == "POST"

    def can(self, access: Access) -> bool:
        return access.allows(self.call.caller)

    def link(self, path: str, **query: object) -> str:
        """The tenant is in each address, so that two tabs cannot mix two tenants up."""
        if self.call.caller.operator and self.call.tenant != DEFAULT:
            query.setdefault("tenant", self.call.tenant)
        given = {name: value for name, value in query.items() if value not in (None, "")}
        return f"{path}?{urlencode(given)}" if given else path

    def here(self, **changes: object) -> str:
        """This page, with some of its query changed."""
        query = {**self.request.query, **changes}
        given = {name: value for name, value in query.items() if value not in (None, "")}
        return self.request.rel_url.raw_path + (f"?{urlencode(given)}" if given else "")

    def query(self, kind: type[T], **defaults: object) -> T:
        """Other parameters are left alone: mail programs add their own to links."""
        names = getattr(kind, "__struct_encode_fields__", ())
        given = {name: self.request.query.get(name, "").strip() for name in names}
        return convert(defaults | {name: text for name, text in given.items() if text}, kind)

    @property
    def paging(self) -> Paging:
        return self.query(Paging, limit=2 * PAGE_SIZE)

    def show(self, template: str, /, **values: Any) -> web.Response:
        notice = None
        if _BACKGROUND not in self.request.headers:
            notice = NOTICE.read(self.request, self.call.services.vault)
        values = {"visit": self, "form": self.form, "notice": notice, **values}
        response = render(template, 422 if self.form.error else 200, **values)
        if notice:
            NOTICE.clear(response)
        return response

    def done(self, path: str, notice: str | None = None) -> web.Response:
        response = redirect(self.link(path))
        if notice:
            NOTICE.write(self.request, response, self.call.services.vault, notice)
        return response


def page(route: str) -> Callable[[Page], Page]:
    """`route` is methods and a path. The function gets a `Visit` and the path's parameters."""

    def register(function: Page) -> Page:
        async def handle(request: web.Request) -> web.Response:
            return await _serve(request, function)

        *methods, path = route.split()
        for method in methods:
            ROUTES.route(method, path)(handle)
        return function

    return register


async def _serve(request: web.Request, function: Page) -> web.Response:
    services, visit = request.app[SERVICES], None
    session = SESSION.read(request, services.vault)
    if session is None:
        return to_sign_in(request)
    try:
        # The tenant is chosen afterwards, so that the page about a wrong one can sign out.
        visit = Visit(request, await Call.begin(services, session.key, None), session)
        await _prepare(visit)
        return await function(visit, **request.match_info)
    except Unauthorized:
        return to_sign_in(request)
    except Exception as error:
        return error_page(error, request, visit=visit)


async def _prepare(visit: Visit) -> None:
    request, call = visit.request, visit.call
    check_text({**request.query, **request.match_info})
    if call.caller.operator and _BACKGROUND not in request.headers:
        visit.tenants = await some_tenants(call)
    asked = request.query.get("tenant")
    call.tenant = await call.services.keyring.tenant(call.caller, asked)
    visit.form = await read_form(request) if visit.posted else Form(dict(request.query))
    if visit.posted:
        check_csrf(request, visit.form["csrf"], visit.session.csrf)


def to_sign_in(request: web.Request) -> web.Response:
    back = request.rel_url.raw_path_qs if request.method != "POST" else "/"
    query = urlencode({"next": back}, errors="replace")
    response = redirect("/sign-in" if back == "/" else f"/sign-in?{query}")
    if SESSION.name in request.cookies:
        SESSION.clear(response)
    return response

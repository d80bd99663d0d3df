"""One request by somebody who is signed in, and the decorator that makes a page of a function."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import urlencode

from aiohttp import web

from api.calls import Access, Call
from api.console.cookies import KEPT, NOTICE, SESSION, check_csrf, from_this_site
from api.console.entrance import SERVICES, show_entrance, sign_in_address, system_at, to_sign_in
from api.console.forms import Form, read_form
from api.console.prefix import prefixed
from api.console.reads import some_tenants
from api.console.rendering import error_page, redirect, render
from api.sessions import Session, begin_call
from base.decoding import check_text, convert
from base.errors import Forbidden, InorderError, Unauthorized
from base.paging import Paging
from streams.tenants import DEFAULT
from systems.model.overview import PAGE_SIZE

T = TypeVar("T")
Page = Callable[..., Awaitable[web.Response]]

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
    # The caller is the owner of a system that has no scope.
    unscoped_owner: bool = False
    # The form was posted from an earlier session. It is shown again, and nothing is changed.
    restored: bool = False

    @property
    def posted(self) -> bool:
        return self.request.method == "POST" and not self.restored

    def can(self, access: Access) -> bool:
        return access.allows(self.call.caller) and not (access.scoped and self.unscoped_owner)

    def local(self, path: str, **query: object) -> str:
        """The tenant is in each address, so that two tabs cannot mix two tenants up, and so that
        the sign-in page can find a system's owner."""
        if self.call.tenant != DEFAULT:
            query.setdefault("tenant", self.call.tenant)
        return _with_query(path, query)

    def link(self, path: str, **query: object) -> str:
        return prefixed(self.request, self.local(path, **query))

    def here(self, **changes: object) -> str:
        """This page, with some of its query changed."""
        path = prefixed(self.request, self.request.rel_url.raw_path)
        return _with_query(path, {**self.request.query, **changes})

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
        if self.restored:
            values["form"] = self.form
        response = render(self.request, template, 422 if self.form.error else 200, **values)
        if notice:
            NOTICE.clear(self.request, response)
        return response

    def done(self, path: str, notice: str | None = None) -> web.Response:
        response = redirect(self.link(path))
        if notice:
            NOTICE.write(self.request, response, self.call.services.vault, notice)
        return response


def _with_query(path: str, query: dict[str, object]) -> str:
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given)}" if given else path


def page(route: str) -> Callable[[Page], Page]:
    """`route` is methods and a path. The function gets a `Visit` and the path's parameters."""

    def register(function: Page) -> Page:
        async def handle(request: web.Request) -> web.Response:
            return await _serve(request, function, has_form="GET" in methods)

        *methods, path = route.split()
        for method in methods:
            ROUTES.route(method, path)(handle)
        return function

    return register


async def _serve(request: web.Request, function: Page, *, has_form: bool) -> web.Response:
    services, visit = request.app[SERVICES], None
    posted, session = request.method == "POST", SESSION.read(request, services.vault)
    try:
        tenant = session.tenant if session else None
        form = await read_form(request, tenant) if posted else Form(dict(request.query))
        # Input that is worth keeping: it comes from one of the console's own forms.
        keepable = posted and has_form and from_this_site(request) and bool(form["csrf"])
        with suppress(Unauthorized):
            if session:
                # The tenant is chosen afterwards, so that the page about a wrong one can sign out.
                visit = Visit(request, await begin_call(services, session), session, form)
                await _prepare(visit)
                return await _run(visit, function, keepable)
        return _ask_to_sign_in(request, form, keepable)
    except Exception as error:
        other = None if posted else sign_in_address(request, request.rel_url.raw_path_qs)
        return error_page(error, request, visit=visit, sign_in=other)


async def _prepare(visit: Visit) -> None:
    request, call = visit.request, visit.call
    check_text({**request.query, **request.match_info})
    if call.caller.operator and _BACKGROUND not in request.headers:
        visit.tenants = await some_tenants(call)
    asked = request.query.get("tenant")
    call.tenant = await call.services.keyring.tenant(call.caller, asked)
    call.db = call.services.db.of(call.tenant)
    visit.unscoped_owner = bool(call.caller.system_id) and await call.scope() is None


async def _run(visit: Visit, function: Page, keepable: bool) -> web.Response:
    request, form = visit.request, visit.form
    if keepable and (kept := KEPT.open(visit.call.services.vault, form["kept"])) is not None:
        visit.form, visit.restored = Form(kept), True
    elif visit.posted:
        try:
            check_csrf(request, form["csrf"], visit.session.csrf)
        except Forbidden:
            if not keepable or form["kept"]:
                raise
            # The person may have signed in again in another tab.
            visit.restored = True
            with suppress(InorderError):
                response = await function(visit, **request.match_info)
                response.set_status(403)
                return response
            raise
    return await function(visit, **request.match_info)


def _ask_to_sign_in(request: web.Request, form: Form, keepable: bool) -> web.Response:
    back = request.rel_url.raw_path_qs
    if keepable:
        kept = form["kept"] or KEPT.seal(request.app[SERVICES].vault, dict(form.values))
        return show_entrance(request, "sign_in.html", Form({"next": back, "kept": kept}), 403)
    if request.method == "POST":
        back = system.path if (system := system_at(back)) else "/"
    return to_sign_in(request, back)

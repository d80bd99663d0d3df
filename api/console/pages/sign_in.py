"""Signing in with a key, a link or an email, and signing out."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import web

from api import links, links_by_email
from api.calls import INSPECT_OWN, Services
from api.console.cookies import SESSION, VISITOR, check_csrf
from api.console.entrance import (
    SERVICES,
    SystemPage,
    show_entrance,
    system_at,
    target_of,
    to_sign_in,
)
from api.console.forms import Form, read_form
from api.console.prefix import prefixed
from api.console.rendering import error_page, redirect
from api.console.visit import ROUTES
from api.sessions import Session, begin_call, end_session
from base.decoding import check_text
from base.errors import Forbidden, RateLimited, Unauthorized, Unavailable
from streams.tenants import DEFAULT

log = logging.getLogger("inorder")

OpenPage = Callable[[web.Request, Services, Form], Awaitable[web.Response]]


def open_page(route: str) -> Callable[[OpenPage], OpenPage]:
    """A page that needs no session. Its form is what was posted, or else the query."""

    def register(function: OpenPage) -> OpenPage:
        async def handle(request: web.Request) -> web.Response:
            try:
                check_text(query := dict(request.query))
                form = await read_form(request) if method == "POST" else Form(query)
                return await function(request, request.app[SERVICES], form)
            except Exception as error:
                return error_page(error, request)

        method, path = route.split()
        ROUTES.route(method, path)(handle)
        return function

    return register


@open_page("GET /sign-in")
async def sign_in_form(request: web.Request, services: Services, form: Form) -> web.Response:
    return show_entrance(request, "sign_in.html", Form({"next": form["next"]}))


@open_page("POST /sign-in")
async def sign_in(request: web.Request, services: Services, form: Form) -> web.Response:
    key = form["key"].strip()
    try:
        _check_visitor(request, form)
        caller = await services.keyring.caller(key)
        if not INSPECT_OWN.allows(caller):
            raise Forbidden("The console needs a key with the scope `read` or `manage`.")
    except (Unauthorized, Forbidden) as error:
        error.field = "key"
        again = Form({"next": form["next"], "kept": form["kept"]}, error)
        return show_entrance(request, "sign_in.html", again, 403)
    response = _enter(request, Session(key, caller.tenant or DEFAULT), target_of(form))
    if form["kept"]:
        response.set_status(307)  # The browser posts again, which takes the input to its form.
    return response


@open_page("POST /sign-in/email")
async def email_a_link(request: web.Request, services: Services, form: Form) -> web.Response:
    """The response is the same whether or not the system exists, and never names the owner."""
    system = system_at(target_of(form))
    if not (services.owner_sign_in and system):
        raise web.HTTPNotFound
    try:
        _check_visitor(request, form)
        await links_by_email.email_link(services, *system)
    except (Forbidden, RateLimited) as error:
        form.error = error
        return show_entrance(request, "sign_in.html", form, 403 if error.code == "csrf" else 429)
    return show_entrance(request, "link_sent.html", form)


@open_page(f"GET {links.PATH}")
async def open_link(request: web.Request, services: Services, form: Form) -> web.Response:
    """Changes nothing, because mail scanners open links."""
    try:
        destination = await links.inspect_link(services.db, form["token"])
    except Unauthorized:
        return await _unusable_link(request, services, form["token"])
    return show_entrance(request, "link.html", form, name=destination.name)


@open_page(f"POST {links.PATH}")
async def use_link(request: web.Request, services: Services, form: Form) -> web.Response:
    _check_visitor(request, form)
    try:
        tenant, system_id, _ = await links.use_link(services.db, form["token"])
    except Unauthorized:
        return await _unusable_link(request, services, form["token"])
    session = Session(form["token"], tenant, by_link=True)
    return _enter(request, session, SystemPage(tenant, system_id).path)


async def _unusable_link(request: web.Request, services: Services, token: str) -> web.Response:
    known = await links.system_of_link(services.db, token)
    target = SystemPage(*known).path if known else "/"
    session = SESSION.read(request, services.vault)
    if (
        session and session.by_link and session.key == token
    ):  # This browser is the one that used it.
        with suppress(Unauthorized):
            await begin_call(services, session)
            return redirect(prefixed(request, target))
    return show_entrance(request, "link_unusable.html", Form({"next": target}), 410)


@open_page("POST /sign-out")
async def sign_out(request: web.Request, services: Services, form: Form) -> web.Response:
    """The cookie is removed even when the database is down."""
    if session := SESSION.read(request, services.vault):
        check_csrf(request, form["csrf"], session.csrf)
        try:
            await end_session(services.db, session)
        except Unavailable as error:
            log.warning("A console session could not be ended on the server. %s", error.detail)
            response = show_entrance(request, "signed_out_locally.html", form)
            SESSION.clear(request, response)
            return response
    return to_sign_in(request, target_of(form))


def _check_visitor(request: web.Request, form: Form) -> None:
    check_csrf(request, form["csrf"], VISITOR.read(request, request.app[SERVICES].vault))


def _enter(request: web.Request, session: Session, path: str) -> web.Response:
    response = redirect(prefixed(request, path))
    SESSION.write(request, response, request.app[SERVICES].vault, session)
    return response

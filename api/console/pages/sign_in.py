"""Signing in and out."""

import re
import secrets

from aiohttp import web

from api.calls import INSPECT_OWN
from api.console.cookies import SESSION, VISITOR, Session, check_csrf
from api.console.forms import Form, read_form
from api.console.rendering import error_page, redirect, render
from api.console.visit import ROUTES, SERVICES, to_sign_in
from base.errors import Forbidden, Unauthorized

# A path on this server. Browsers read `//host` and `/\host` as another one.
_LOCAL = re.compile(r"/(?!/)[!-\[\]-~]*")


@ROUTES.get("/sign-in")
async def sign_in_form(request: web.Request) -> web.Response:
    return _show(request, Form({"next": request.query.get("next", "")}))


@ROUTES.post("/sign-in")
async def sign_in(request: web.Request) -> web.Response:
    try:
        return await _sign_in(request, await read_form(request))
    except Exception as error:
        return error_page(error, request)


async def _sign_in(request: web.Request, form: Form) -> web.Response:
    services, key = request.app[SERVICES], form["key"].strip()
    try:
        check_csrf(request, form["csrf"], VISITOR.read(request, services.vault))
        if not INSPECT_OWN.allows(await services.keyring.caller(key)):
            raise Forbidden("This key can only publish. The console needs `read` or `manage`.")
    except (Unauthorized, Forbidden) as error:
        error.field = "key"
        return _show(request, Form({"next": form["next"]}, error))
    response = redirect(form["next"] if _LOCAL.fullmatch(form["next"]) else "/")
    SESSION.write(request, response, services.vault, Session(key))
    VISITOR.clear(response)
    return response


def _show(request: web.Request, form: Form) -> web.Response:
    vault = request.app[SERVICES].vault
    token = VISITOR.read(request, vault) or secrets.token_urlsafe()
    response = render("sign_in.html", 403 if form.error else 200, form=form, token=token)
    VISITOR.write(request, response, vault, token)
    return response


@ROUTES.post("/sign-out")
async def sign_out(request: web.Request) -> web.Response:
    """Not a `page`, which would need the database: signing out must work in an outage too."""
    if session := SESSION.read(request, request.app[SERVICES].vault):
        try:
            check_csrf(request, (await read_form(request))["csrf"], session.csrf)
        except Exception as error:
            return error_page(error, request)
    return to_sign_in(request)

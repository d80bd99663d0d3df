"""API keys: for operators."""

from typing import get_args

from aiohttp import web

from api.console.reads import find_key
from api.console.visit import Visit, page
from api.keys import NewKey, Scope
from api.operations import keys as key_operations
from base.decoding import convert


@page("GET POST /keys")
async def keys(visit: Visit) -> web.Response:
    form = visit.form
    if visit.posted:
        with form.trying("systemId"):
            scopes = [scope for scope in get_args(Scope) if form[scope]]
            body = {"name": form["name"], "scopes": scopes, "systemId": form.optional("systemId")}
            created = await key_operations.create_key(visit.call, convert(body, NewKey))
            return visit.show("new_key.html", key=created)
    return visit.show("keys.html", found=await key_operations.list_keys(visit.call, visit.paging))


@page("GET POST /keys/{key_id}/revoke")
async def revoke(visit: Visit, key_id: str) -> web.Response:
    if visit.posted:
        await key_operations.revoke_key(visit.call, key_id)
        return visit.done("/keys", "The key was revoked.")
    return visit.show("confirm/revoke.html", key=await find_key(visit.call, key_id))

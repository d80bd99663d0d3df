"""Serves an operation over HTTP: key, path, query and body in, JSON out."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

import msgspec
from aiohttp import web

from api.bodies import MAX_JSON_BYTES, Body, Payload
from api.calls import Call, Operation, Services
from api.idempotency import Idempotency, Reply
from api.operations.deliveries import list_deliveries
from api.operations.events import Receipts, get_event
from base.decoding import Input, check_text, convert, decode, utf8
from base.errors import NotFound, Unauthorized, invalid
from base.shares import Shares
from streams.events import ID

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_json = msgspec.json.Encoder().encode


def bearer_key(request: web.BaseRequest) -> str:
    scheme, _, key = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not key.strip():
        raise Unauthorized("Send an API key in the header `Authorization: Bearer KEY`.")
    return key.strip()


class Routes:
    def __init__(self, services: Services, publish_bytes: int) -> None:
        self._services = services
        self._idempotency = Idempotency()
        # They are separate, so that a flood of events cannot keep an owner from stopping a system.
        self._publish_budget = Shares(publish_bytes, reserve=publish_bytes // 2)
        self._other_budget = Shares(64 * MAX_JSON_BYTES, reserve=32 * MAX_JSON_BYTES)

    def handler(self, operation: Operation) -> Handler:
        if operation.body is Payload:
            budget, limit = self._publish_budget, self._services.limits.request_bytes
        else:
            budget, limit = self._other_budget, MAX_JSON_BYTES

        async def handle(request: web.Request) -> web.StreamResponse:
            tenant = request.headers.get("X-Tenant")
            call = await Call.begin(self._services, bearer_key(request), tenant)
            call.hung_up = lambda: request.transport is None
            body = Body(budget, limit, call.tenant)
            try:
                if operation.function is list_deliveries and (
                    event := await _hidden_event(request, call)
                ):
                    return event
                return _response(await self._reply(operation, request, call, body))
            finally:
                body.release()

        return handle

    async def _reply(
        self, operation: Operation, request: web.Request, call: Call, body: Body
    ) -> Reply:
        arguments: dict[str, Any] = dict(request.match_info)
        # The operation checks this too, but the body of a forbidden request is not worth reading.
        operation.access.check(call.caller, arguments.get("system_id"))
        check_text(arguments)
        if operation.query or request.rel_url.raw_query_string:
            query = convert(_query(request), operation.query or _Nothing)
            arguments |= {"query": query} if operation.query else {}
        data = await body.read(request) if operation.method in ("POST", "PUT", "PATCH") else b""
        work = partial(_perform, operation, request, arguments, data)
        key = request.headers.get("Idempotency-Key") if operation.method == "POST" else None
        if key is None:
            return await work(call)
        whole = b"%b\n%b" % (request.rel_url.raw_path.encode(errors="replace"), data)
        return await self._idempotency.once(
            call, key, whole, work, atomic=operation.atomic, publishes=operation.body is Payload
        )


async def _hidden_event(request: web.Request, call: Call) -> web.Response | None:
    """An event's id may end in `/deliveries`, and release 0.1 returned that event at this path."""
    id = f"{request.match_info['event_id']}/deliveries"
    if ID.fullmatch(id) and id.count("/") == 1:
        with suppress(NotFound):
            return _response(Reply(200, _json(await get_event(call, id))))
    return None


class _Nothing(Input):
    """The query or body of a route that takes none, so that any field there is refused."""


async def _perform(
    operation: Operation, request: web.Request, arguments: dict[str, Any], data: bytes, call: Call
) -> Reply:
    if operation.body is Payload:
        arguments["body"] = Payload.of(request, data)
    else:
        body = decode(utf8(data).strip() or b"{}", operation.body or _Nothing)
        arguments |= {"body": body} if operation.body else {}
    result = await operation.function(call, **arguments)
    if isinstance(result, Receipts) and all(receipt.duplicate for receipt in result.data):
        return Reply(200, _json(result))
    return Reply(operation.status, b"" if result is None else _json(result))


def _query(request: web.Request) -> dict[str, str]:
    """An empty parameter counts as left out."""
    values: dict[str, str] = {}
    for name, value in request.query.items():
        if name in values:
            raise invalid(name[:60], "is given twice. Give it once.")
        if value:
            values[name] = value
    return values


def _response(reply: Reply) -> web.Response:
    if not reply.body:
        return web.Response(status=reply.status)
    headers = {"Content-Type": "application/json", "Cache-Control": "no-store"}
    if reply.replayed:
        headers["Idempotent-Replayed"] = "true"
    return web.Response(status=reply.status, body=reply.body, headers=headers)

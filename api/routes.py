"""Serves an operation over HTTP: key, path, query and body in, JSON out."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import msgspec
from aiohttp import web

from api.bodies import MAX_JSON_BYTES, Body, Budget, Payload
from api.calls import Call, Operation, Services
from api.idempotency import Answer, Idempotency
from api.operations.events import Receipts
from base.decoding import Input, check_text, convert, decode, utf8
from base.errors import Unauthorized, invalid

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
        # Apart, so that a flood of events cannot keep an owner from stopping a system.
        self._publish_budget = Budget(publish_bytes)
        self._other_budget = Budget(64 * MAX_JSON_BYTES)

    def handler(self, operation: Operation) -> Handler:
        async def handle(request: web.Request) -> web.StreamResponse:
            if operation.body is Payload:
                body = Body(self._publish_budget, self._services.limits.request_bytes)
            else:
                body = Body(self._other_budget, MAX_JSON_BYTES)
            try:
                return _response(await self._answer(operation, request, body))
            finally:
                body.release()

        return handle

    async def _answer(self, operation: Operation, request: web.Request, body: Body) -> Answer:
        headers = request.headers
        call = await Call.begin(self._services, bearer_key(request), headers.get("X-Tenant"))
        arguments: dict[str, Any] = dict(request.match_info)
        # The operation checks this too, but a caller without the right gets no body read.
        operation.access.check(call.caller, arguments.get("system_id"))
        check_text(arguments)
        if operation.query or request.rel_url.raw_query_string:
            query = convert(_query(request), operation.query or _Nothing)
            arguments |= {"query": query} if operation.query else {}
        data = await body.read(request) if operation.method in ("POST", "PUT", "PATCH") else b""
        work = partial(_perform, operation, request, arguments, data)
        key = headers.get("Idempotency-Key") if operation.method == "POST" else None
        if key is None:
            return await work(call)
        whole = b"%b\n%b" % (request.rel_url.raw_path.encode(errors="replace"), data)
        return await self._idempotency.once(call, key, whole, work, atomic=operation.atomic)


class _Nothing(Input):
    """Stands for the query or the body of a route that takes none, to refuse a field there."""


async def _perform(
    operation: Operation, request: web.Request, arguments: dict[str, Any], data: bytes, call: Call
) -> Answer:
    if operation.body is Payload:
        arguments["body"] = Payload.of(request, data)
    else:
        body = decode(utf8(data).strip() or b"{}", operation.body or _Nothing)
        arguments |= {"body": body} if operation.body else {}
    result = await operation.function(call, **arguments)
    if isinstance(result, Receipts) and all(receipt.duplicate for receipt in result.data):
        return Answer(200, _json(result))
    return Answer(operation.status, b"" if result is None else _json(result))


def _query(request: web.Request) -> dict[str, str]:
    """An empty parameter counts as left out."""
    values: dict[str, str] = {}
    for name, value in request.query.items():
        if name in values:
            raise invalid(name[:60], "is given twice. Give it once.")
        if value:
            values[name] = value
    return values


def _response(answer: Answer) -> web.Response:
    if not answer.body:
        return web.Response(status=answer.status)
    headers = {"Content-Type": "application/json", "Cache-Control": "no-store"}
    if answer.replayed:
        headers["Idempotent-Replayed"] = "true"
    return web.Response(status=answer.status, body=answer.body, headers=headers)

"""Builds the OpenAPI 3.1 document from the registered operations."""

import inspect
import re
from http import HTTPStatus
from importlib.metadata import version
from types import NoneType

from api import operations
from api.bodies import Payload
from api.calls import OPERATOR_ONLY, Operation
from api.openapi.schemas import Json, Schemas, query_parameters
from api.problems import CONTENT_TYPE, Problem
from base.decoding import Output
from streams.events import Event
from streams.publishing.parsing import NewEvent

_JSON = "application/json"
# In the order in which a newcomer needs them.
_FIRST_TAGS = ("events", "catalogue", "systems", "webhooks", "recovery")
_PROBLEMS = {
    400: "The body is not valid JSON, UTF-8 or gzip.",
    401: "The key is missing, unknown or revoked.",
    403: "The key lacks the scope.",
    404: "It does not exist, or the key may not see it.",
    409: "It conflicts with what is stored.",
    410: "Retention has removed that part of the log.",
    413: "The request is over a size limit.",
    415: "The Content-Encoding is not supported.",
    422: "A field is missing, unknown or not acceptable.",
    429: "A rate limit was reached. Try again after `Retry-After`.",
    503: "Inorder is overloaded or cannot reach its database. Try again after `Retry-After`.",
}
_HEADERS = {
    "X-Tenant": "For an operator key: the tenant to act on. By default, `default`.",
    "Idempotency-Key": "For 24 hours, the same key and body get the first response.",
}
_DELIVERY_HEADERS = {
    "webhook-id": "The event's id with `.` and `%` percent-encoded, or an id for the batch.",
    "webhook-timestamp": "The attempt's Unix time in seconds.",
    "webhook-signature": "`v1,` and the base64 HMAC-SHA256 of `id.timestamp.body`.",
    "inorder-attempt": "1 for the first attempt.",
    "inorder-position": "The position of the request's last event.",
}
_OCCASIONAL_HEADERS = {
    "inorder-previous-position": "The last position accepted, or 0. Not on a replay or a test.",
    "inorder-replay": "`true` on a replay.",
    "inorder-test": "`true` on a sample, whose position is 0.",
}


class EventBatch(Output, kw_only=True):
    """What a system with `batch` sends."""

    events: list[Event]


def describe_api() -> Json:
    used = [kind for each in operations.ALL for kind in (each.body, each.result)]
    kinds = [kind for kind in used if kind not in (None, NoneType, Payload)]
    schemas = Schemas([*kinds, NewEvent, EventBatch, Problem])
    tags = map(_tag, operations.ALL)
    paths: Json = {}
    for operation in operations.ALL:
        path = re.sub(r"{(\w+):.*?}", r"{\1}", operation.path)
        paths.setdefault(path, {})[operation.method.lower()] = _operation(operation, path, schemas)
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Inorder",
            "version": version("inorder"),
            "description": "Publish events, and have them pushed to webhooks strictly in order.",
            "license": {"name": "MIT", "identifier": "MIT"},
        },
        "security": [{"key": []}],
        "tags": [{"name": name} for name in dict.fromkeys([*_FIRST_TAGS, *tags, "probes"])],
        "paths": paths | _probes(),
        "webhooks": {
            "event": _delivery("One event", schemas.content(Event)),
            "batch": _delivery("A batch of events", schemas.content(EventBatch)),
        },
        "components": {
            "schemas": schemas.components,
            "responses": {f"Problem{s}": _problem(s, schemas.of(Problem)) for s in _PROBLEMS},
            "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(operation: Operation, path: str, schemas: Schemas) -> Json:
    function = operation.function
    summary, _, more = (inspect.getdoc(function) or "").partition("\n\n")
    parameters = [_parameter(name, "path", required=True) for name in re.findall(r"{(\w+)}", path)]
    parameters += query_parameters(operation.query) if operation.query else []
    headers = list(_HEADERS) if operation.method == "POST" else ["X-Tenant"]
    parameters += [_parameter(name, "header", _HEADERS[name]) for name in headers]
    described = {
        "operationId": function.__name__,
        "tags": [_tag(operation)],
        "summary": summary.removesuffix("."),
        "description": f"{more}\n\nNeeds {operation.access}.".strip(),
        "parameters": parameters,
        "responses": _successes(operation, schemas) | _problems(*_statuses(operation)),
    }
    return described | ({"requestBody": _body(operation, schemas)} if operation.body else {})


def _tag(operation: Operation) -> str:
    return operation.function.__module__.rpartition(".")[2]


def _parameter(name: str, place: str, about: str = "", *, required: bool = False) -> Json:
    parameter = {"name": name, "in": place, "required": required, "schema": {"type": "string"}}
    return parameter | ({"description": about} if about else {})


def _body(operation: Operation, schemas: Schemas) -> Json:
    if operation.body is not Payload:
        content = {_JSON: schemas.content(operation.body)}
        return {"required": schemas.needs_fields(operation.body), "content": content}
    one = schemas.of(NewEvent)
    either = {"oneOf": [one, {"type": "array", "items": one, "minItems": 1}]}
    lines = {"type": "string", "description": "One event on each line."}
    return {
        "required": True,
        "content": {
            _JSON: schemas.content(NewEvent) | {"schema": either},
            "application/x-ndjson": {"schema": lines},
        },
    }


def _successes(operation: Operation, schemas: Schemas) -> Json:
    response: Json = {"description": HTTPStatus(operation.status).phrase}
    if operation.result is not NoneType:
        response["content"] = {_JSON: schemas.content(operation.result)}
    responses = {str(operation.status): response}
    if operation.body is Payload:
        responses["200"] = response | {"description": "Every event was a duplicate."}
    return responses


def _statuses(operation: Operation) -> list[int]:
    statuses = [401, 403, 404, 422, 503]
    statuses += [400, 413, 415] if operation.method in ("POST", "PUT", "PATCH") else []
    statuses += [409] if operation.method != "GET" else []
    statuses += [429] if operation.method == "POST" else []
    return sorted([*statuses, 410] if operation.reaches_back else statuses)


def _problems(*statuses: int) -> Json:
    return {str(status): {"$ref": f"#/components/responses/Problem{status}"} for status in statuses}


def _problem(status: int, schema: Json) -> Json:
    response = {"description": _PROBLEMS[status], "content": {CONTENT_TYPE: {"schema": schema}}}
    wait = {"headers": {"Retry-After": {"required": True, "schema": {"type": "integer"}}}}
    return response | wait if status in (429, 503) else response


def _probes() -> Json:
    def probe(name: str, summary: str, media: str, kind: str, *problems: int) -> Json:
        ok = {"description": "OK", "content": {media: {"schema": {"type": kind}}}}
        responses = {"200": ok} | _problems(*problems)
        return {"operationId": name, "tags": ["probes"], "summary": summary, "responses": responses}

    public: Json = {"security": []}
    metrics = probe("metrics", "Prometheus metrics", "text/plain", "string", 401, 403, 503)
    return {
        "/healthz": {"get": probe("alive", "The process is alive", _JSON, "object") | public},
        "/readyz": {
            "get": probe("ready", "The node can do its work", _JSON, "object", 503) | public
        },
        "/metrics": {"get": metrics | {"description": f"Needs {OPERATOR_ONLY}."}},
    }


def _delivery(summary: str, content: Json) -> Json:
    headers = [
        _parameter(n, "header", about, required=True) for n, about in _DELIVERY_HEADERS.items()
    ]
    headers += [_parameter(name, "header", about) for name, about in _OCCASIONAL_HEADERS.items()]
    return {
        "post": {
            "summary": summary,
            "description": "What a receiver gets with the `standard` profile.",
            "security": [],
            "parameters": headers,
            "requestBody": {"required": True, "content": {_JSON: content}},
            "responses": {
                "2XX": {"description": "Accepted."},
                "default": {"description": "A failure. A redirect is never followed."},
            },
        }
    }

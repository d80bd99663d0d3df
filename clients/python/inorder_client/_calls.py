"""Describes each call without making it, so that the two clients share everything but the I/O."""

import re
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar
from urllib.parse import quote

import httpx

from ._json import dumps, from_api, to_api
from ._models import Event, NewEvent, Receipt

T = TypeVar("T")

_LONG_POLL_SECONDS = 25


@dataclass(frozen=True)
class Call(Generic[T]):
    method: str
    path: str
    parse: Callable[[Any], T]
    body: bytes | None = None
    query: Mapping[str, Any] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    event_ids: Sequence[str] = ()


@dataclass(frozen=True)
class Page(Generic[T]):
    items: list[T]
    next: Any


def http_options(url: str, key: str, tenant: str | None) -> dict[str, Any]:
    if not re.match(r"https?://[^/]", url):
        raise ValueError("The URL must begin with http:// or https://, and name a host.")
    # Checked here because the HTTP library would quote the key in its error.
    if not isinstance(key, str) or not re.fullmatch(r"[ -~]+", key.strip()):
        raise ValueError("The API key is empty, or has characters that a header cannot hold.")
    headers = {"Authorization": f"Bearer {key.strip()}", "Content-Type": "application/json"}
    return {"base_url": url, "headers": headers | ({"X-Tenant": tenant} if tenant else {})}


def new_event_id() -> str:
    return f"evt_{uuid.uuid4().hex}"


def publish(events: Iterable[NewEvent]) -> Call[list[Receipt]]:
    """The ids make a retry safe. An Idempotency-Key would too, but its request commits alone."""
    given = [{name: v for name, v in e.items() if v is not None or name == "data"} for e in events]
    ids = [str(event.setdefault("id", new_event_id())) for event in given]
    return Call(
        "POST",
        "/api/events",
        lambda body: [from_api(Receipt, each) for each in body["data"]],
        dumps(given).encode(),
        event_ids=ids,
    )


def poll(after: int | None, topic: str) -> Call[Page[Event]]:
    return page(Event, "/api/events", {"topic": topic, "wait": _LONG_POLL_SECONDS}, after)


def page(kind: type[T], path: str, query: Mapping[str, Any], after: object) -> Call[Page[T]]:
    return Call(
        "GET",
        path,
        lambda body: Page([from_api(kind, each) for each in body["data"]], body["next"]),
        query={name: v for name, v in {**query, "after": after}.items() if v is not None},
    )


def typed(kind: type[T], method: str, path: str, body: Mapping[str, Any] | None = None) -> Call[T]:
    return plain(method, path, to_api(body) if body else None, partial(from_api, kind))


def plain(
    method: str, path: str, body: Any = None, parse: Callable[[Any], Any] = lambda body: body
) -> Call[Any]:
    url, method = httpx.URL(path), method.upper()
    if url.host or not path.startswith("/"):
        raise ValueError("The path must begin with one `/`, as in /api/streams.")
    return Call(
        method,
        path.partition("?")[0],
        parse,
        None if body is None else dumps(body).encode(),
        dict(url.params),
        {"Idempotency-Key": str(uuid.uuid4())} if method == "POST" else {},
    )


def system_path(system_id: str, *more: str) -> str:
    for segment in (system_id, *more):
        # URLs drop or resolve these, which would turn the call into one on another resource.
        if segment in ("", ".", ".."):
            raise ValueError(f"{segment!r} is not an id.")
    return "/api/systems/" + "/".join(quote(each, safe="") for each in (system_id, *more))

"""Converts between the API's JSON and the library's names and classes."""

import json
import re
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import cache, lru_cache
from typing import Any, TypeVar, cast, get_type_hints

from ._models import Webhook

T = TypeVar("T")

# The keys inside these fields are the user's own, so they are never renamed.
_VERBATIM = frozenset({"data", "attributes", "match", "headers"})


def dumps(value: Any) -> str:
    return json.dumps(
        value, ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_time_as_text
    )


def to_api(fields: Mapping[str, Any]) -> Any:
    return _renamed(fields, _camel_case)


def from_api(kind: type[T], fields: Mapping[str, Any]) -> T:
    """Ignores unknown fields, which a newer server may send."""
    hints = _hints(cast(type, kind))
    values = {name: each for name, each in _renamed(fields, _snake_case).items() if name in hints}
    for name, value in values.items():
        if value is not None and hints[name] in (datetime, datetime | None):
            values[name] = datetime.fromisoformat(value)
        elif hints[name] == list[Webhook]:
            values[name] = [from_api(Webhook, each) for each in value]
    return kind(**values)


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def _renamed(value: Any, rename: Callable[[str], str]) -> Any:
    if not isinstance(value, Mapping):
        return value
    return {
        rename(name): each if name in _VERBATIM else _renamed(each, rename)
        for name, each in value.items()
    }


@lru_cache(256)
def _camel_case(name: str) -> str:
    return re.sub(r"_([a-z])", lambda match: match[1].upper(), name)


@lru_cache(256)
def _snake_case(name: str) -> str:
    return re.sub(r"[A-Z]", lambda match: f"_{match[0].lower()}", name)


def _time_as_text(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat()
    raise TypeError(f"JSON cannot hold a {type(value).__name__}. Convert it first.")

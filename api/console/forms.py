"""A form's text on its way to an operation, and back to the page if it is refused."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl

import msgspec
from aiohttp import web

from api.bodies import MAX_JSON_BYTES, Body
from base import errors
from base.decoding import Input, check_text, decode, explained
from base.shares import Shares
from streams.topics import Match
from systems.model.scope import MatchField

# URL encoding can triple a text.
_MAX_BYTES = 3 * MAX_JSON_BYTES
_BUDGET = Shares(32 * _MAX_BYTES, reserve=16 * _MAX_BYTES)
_REFUSALS = (
    errors.Invalid,
    errors.Malformed,
    errors.Conflict,
    errors.Pruned,
    errors.NotFound,
    errors.RateLimited,
)


class _Filter(Input):
    match: MatchField | None


@dataclass
class Form:
    """Fields are named as the API names them, so that its errors find their place."""

    values: Mapping[str, str] = field(default_factory=dict, repr=False)
    error: errors.InorderError | None = None
    # Whether a field has shown the error. If none has, the top of the form does.
    placed: bool = False

    def __getitem__(self, name: str) -> str:
        return self.values.get(name, "")

    def optional(self, name: str) -> str | None:
        return self[name].strip() or None

    def json(self, name: str) -> msgspec.Raw:
        text = (self.optional(name) or "null").encode()
        try:
            with explained(Any, text):
                return msgspec.json.decode(text, type=msgspec.Raw)
        except errors.InorderError as error:
            error.field = name
            raise

    def match(self, name: str) -> Match | None:
        """An attribute filter, written as JSON."""
        try:
            return decode(b'{"match":%b}' % bytes(self.json(name)), _Filter).match or None
        except errors.InorderError as error:
            error.detail = error.detail.replace(f"`{error.field}`", f"`{name}`")
            error.field = name
            raise

    def blames(self, *names: str) -> bool:
        """Whether the error is in one of these fields, or in a part of one."""
        blamed = self.error.field or "" if self.error else ""
        return any(re.match(rf"{re.escape(name)}\b", blamed) for name in names)

    @contextmanager
    def trying(self, blame: str | None = None) -> Iterator[None]:
        """Keeps a refusal for the page to show. `blame` is the field for one that names none."""
        try:
            yield
        except _REFUSALS as error:
            error.field = error.field or blame
            self.error = error

    def fault(self, name: str, label: str, also: str | None = None) -> str | None:
        """The error, if it belongs beside this field, with the field called by its label.

        `also` names a group, such as `basicAuth`, whose errors this field takes too.
        """
        if not self.error or not (self.blames(name) or (also and self.error.field == also)):
            return None
        message, self.placed = self.error.detail, True
        if message.startswith(named := f"`{self.error.field}`"):
            message = label + message.removeprefix(named)
        return message


async def read_form(request: web.Request, tenant: str | None = None) -> Form:
    """`tenant` is that of the session, if there is one."""
    body = Body(_BUDGET, _MAX_BYTES, tenant or f"from {request.remote}")
    try:
        text = (await body.read(request)).decode()
        pairs = parse_qsl(text, keep_blank_values=True, errors="strict", max_num_fields=200)
    except ValueError:
        raise errors.Malformed("This is not one of the console's forms, in UTF-8.") from None
    finally:
        body.release()
    values = {name: value.replace("\r\n", "\n") for name, value in pairs}
    check_text(values)
    return Form(values)


def one_line(text: str) -> str:
    """A stored text as a browser sends it back from a one-line field, so that it is no edit."""
    return text.replace("\r", "").replace("\n", "")


def match_text(match: Match | None) -> str:
    return msgspec.json.encode(match).decode() if match else ""


def changed(given: dict[str, Any], before: dict[str, Any]) -> dict[str, Any]:
    """Only what was edited is sent on, so that the history names just that."""
    return {
        name: value for name, value in given.items() if name not in before or before[name] != value
    }

"""Turns a user's JSON into typed values, or into an error that names the field and the fix."""

import codecs
import difflib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from base.errors import Invalid, Malformed, invalid, shown
from base.mismatch import mismatch

T = TypeVar("T")

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOCATED = re.compile(r"(.*) - at (?:`key` in )?`\$\.?([^`]*)`", re.DOTALL)
_NAMED = re.compile(r"Object (contains unknown|missing required) field `(.*)`", re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b'[]{}"'))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


class Input(msgspec.Struct, rename="camel", forbid_unknown_fields=True, kw_only=True):
    pass


class Output(msgspec.Struct, rename="camel", kw_only=True):
    pass


def utf8(body: bytes) -> bytes:
    """Returns the body as checked UTF-8 without a byte-order mark. `Raw` checks nothing."""
    try:
        if body.isascii():
            return body
        for mark, encoding in _MARKS:
            if body.startswith(mark):
                return body.decode(encoding).encode()
        body.decode()
    except UnicodeDecodeError as error:
        raise Malformed(
            f"The body is not valid {error.encoding.upper()} at byte {error.start}. "
            "Send it as UTF-8.",
            code="invalid_utf8",
        ) from None
    return body.removeprefix(codecs.BOM_UTF8)


def nested_deeper(json: bytes, limit: int) -> bool:
    """Whether valid JSON nests arrays and objects more than `limit` deep."""
    if json.count(b"[") + json.count(b"{") <= limit:
        return False
    marks = json.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_STEPS, _NOT_BRACKETS)
    outside_strings = b"".join(marks.split(b'"')[::2])
    return max(accumulate(memoryview(outside_strings).cast("b")), default=0) > limit


def decode(json: bytes, kind: type[T]) -> T:
    with explained(kind, json):
        value = msgspec.json.decode(json, type=kind)
    check_text(value)
    return value


def convert(values: Any, kind: type[T]) -> T:
    """For queries and forms, in which numbers arrive as text."""
    check_text(values)
    with explained(kind):
        return msgspec.convert(values, kind, strict=False)


def check_text(value: Any, field: str = "") -> None:
    """Refuses text that PostgreSQL cannot hold, anywhere in `value`."""
    if isinstance(value, str):
        if not storable(value):
            raise invalid(field, "holds a NUL character (\\u0000) or broken Unicode. Remove it.")
    elif isinstance(value, msgspec.Struct):
        names = zip(value.__struct_fields__, value.__struct_encode_fields__, strict=True)
        for name, public in names:
            check_text(getattr(value, name), _join(field, public))
    elif isinstance(value, dict):
        for name, item in value.items():
            check_text(name, field or "A name")
            check_text(item, _join(field, name))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            check_text(item, f"{field}[{index}]")


def storable(text: str) -> bool:
    return "\0" not in text and (text.isascii() or not re.search("[\ud800-\udfff]", text))


@contextmanager
def explained(kind: Any, json: bytes = b"", prefix: str = "") -> Iterator[None]:
    try:
        yield
    except (msgspec.DecodeError, RecursionError) as error:
        raise explain(error, kind, json, prefix) from None


def explain(error: Exception, kind: Any, json: bytes, prefix: str = "") -> Invalid | Malformed:
    if isinstance(error, RecursionError):
        return Invalid("The JSON is nested too deep. Flatten it.", code="too_deep")
    if not isinstance(error, msgspec.ValidationError):
        return Malformed(_syntax(str(error), json), code="invalid_json")
    located = _LOCATED.fullmatch(str(error))
    cause, path = located.groups() if located else (str(error), "")
    named = _NAMED.fullmatch(cause)
    if not named:
        field = _join(prefix, path)
        subject = f"`{field}`" if field else "The body"
        if cause.startswith("Invalid enum value"):
            return invalid(field, f"must be one of: {', '.join(_names_at(kind, path))}.")
        return Invalid(f"{subject} {mismatch(cause)}", field=field or None)
    field = _join(_join(prefix, path), named[2][:60])
    if named[1] == "missing required":
        return Invalid(f"`{field}` is required. Add it.", code="missing_field", field=field)
    advice = suggestion(named[2], _names_at(kind, path))
    return Invalid(f"`{field}` is not a known field. {advice}", code="unknown_field", field=field)


def suggestion(name: str, known: list[str]) -> str:
    by_lower = {each.lower(): each for each in known}
    if near := difflib.get_close_matches(name[:60].lower(), by_lower, n=1, cutoff=0.5):
        return f"Did you mean `{by_lower[near[0]]}`?"
    return f"Use one of: {', '.join(known)}." if known else "Remove it."


def _syntax(message: str, json: bytes) -> str:
    if not json.strip():
        return "The body is empty. Send JSON."
    detail = f"This is not valid JSON: {message.removeprefix('JSON is malformed: ')}."
    if at := re.search(r"\(byte (\d+)\)", message):
        rest = json[int(at[1]) :][:9]
        # Nothing else is quoted, because the text nearby may be a secret.
        if word := re.match(rb"NaN|-?Infinity", rest):
            return f"{detail} JSON has no {shown(word[0].decode())}; send null or a string."
        if "trailing characters" in message:
            return f"{detail} For one event a line, send Content-Type: application/x-ndjson."
    return detail


def _names_at(kind: Any, path: str) -> list[str]:
    """The fields of the object, or the values of the choice, that stands at `path`."""
    names = _names(inspect.type_info(kind))
    for name in re.findall(r"[A-Za-z]+", path):
        names = _names(names[name]) if name in names else {}
    return list(names)


def _names(info: inspect.Type) -> dict[str, inspect.Type]:
    match info:
        case inspect.StructType():
            return {field.encode_name: field.type for field in info.fields}
        case inspect.LiteralType():
            return {str(value): info for value in info.values}
        case inspect.Metadata():
            return _names(info.type)
        case inspect.ListType():
            return _names(info.item_type)
        case inspect.UnionType():
            return {name: kind for each in info.types for name, kind in _names(each).items()}
    return {}


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path and name and name[0] != "[" else path + name

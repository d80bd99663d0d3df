"""Reads the body of a publish request into drafts, keeping the bytes of each `data` unchanged."""

import asyncio
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Annotated

import msgspec
from msgspec import Meta, Raw

from base.decoding import Input, check_text, explain, explained, nested_deeper, utf8
from base.errors import InorderError, Invalid, TooLarge, invalid, shown
from base.times import parse_time
from streams.events import ID, STREAM, TYPE, Draft, Limits, check_stream, check_type

MAX_KEY_LENGTH = 1024
MAX_ATTRIBUTES_BYTES = 8192

# Parsing work, in bytes of data.
_WORK_PER_EVENT = 1024
_WORK_PER_STEP = 256 << 10
_SMALLEST_EVENT = len('{"type":"","data":1},')
_ABSENT = Raw(b"null")
_TEXT_OR_NUMBER = {"type": ["string", "number", "null"]}
_ATTRIBUTES = {"type": ["object", "null"], "additionalProperties": {"type": "string"}}


class NewEvent(Input, kw_only=True, gc=False):
    """An event to publish."""

    stream: Annotated[
        str | None,
        Meta(description="Required unless the path names it. Kept in lower case."),
    ] = None
    type: Annotated[str, Meta(extra_json_schema={"pattern": f"^{TYPE.pattern}$"})]
    data: Annotated[Raw, Meta(description="Any JSON value. It is delivered byte for byte.")]
    # Raw, so that a number keeps its spelling and an oversized value is never built.
    id: Annotated[
        Raw,
        Meta(
            description="Unique in the tenant; makes a repeat harmless.",
            extra_json_schema=_TEXT_OR_NUMBER,
        ),
    ] = msgspec.field(default_factory=lambda: _ABSENT)
    key: Annotated[
        Raw, Meta(description="The event's subject.", extra_json_schema=_TEXT_OR_NUMBER)
    ] = msgspec.field(default_factory=lambda: _ABSENT)
    timestamp: Annotated[
        str | None, Meta(description="When it happened, in RFC 3339. It never affects order.")
    ] = None
    attributes: Annotated[
        Raw, Meta(description="What `match` filters by.", extra_json_schema=_ATTRIBUTES)
    ] = msgspec.field(default_factory=lambda: _ABSENT)


_ONE = msgspec.json.Decoder(NewEvent)
_MANY = msgspec.json.Decoder(list[NewEvent])
_ARRAY = re.compile(rb"[ \t\r\n]*\[")
_LINE = re.compile(rb"[^ \t\r\n][^\n]*")


def parse_events(
    body: bytes, limits: Limits, *, lines: bool = False, stream: str | None = None
) -> list[Draft]:
    return list(_drafts(body, limits, lines, stream))


async def parse_in_steps(
    body: bytes, limits: Limits, *, lines: bool = False, stream: str | None = None
) -> list[Draft]:
    """Like `parse_events`, but lets other requests run while it works through a large body."""
    drafts, work = [], 0
    for draft in _drafts(body, limits, lines, stream):
        drafts.append(draft)
        work += len(draft.data) + _WORK_PER_EVENT
        if work > _WORK_PER_STEP:
            work = 0
            await asyncio.sleep(0)
    return drafts


def _drafts(body: bytes, limits: Limits, lines: bool, stream: str | None) -> Iterator[Draft]:
    body = utf8(body)
    if stream is not None:
        stream = check_stream(stream)
    if not (lines or _ARRAY.match(body)):
        yield parse_event(body, limits, stream)
        return
    drafts = (_parse_lines if lines else _parse_array)(body, limits, stream)
    if (first := next(drafts, None)) is None:
        raise Invalid("The body contains no events. Send at least one.")
    yield first
    yield from drafts


def parse_event(json: bytes, limits: Limits, stream: str | None = None) -> Draft:
    try:
        event = _ONE.decode(json)
    except (msgspec.DecodeError, RecursionError) as error:
        raise explain(error, NewEvent, json) from None
    return _draft(event, limits, stream, "")


def check_data(data: bytes, limits: Limits, field: str = "data") -> None:
    if len(data) > limits.event_bytes:
        raise TooLarge(
            f"`{field}` is {len(data):,} bytes, and the limit is {limits.event_bytes:,}. "
            "Send a reference in its place, or raise INORDER_MAX_EVENT_BYTES.",
            code="event_too_large",
            field=field,
        )
    if nested_deeper(data, limits.nesting):
        raise Invalid(
            f"`{field}` is nested more than {limits.nesting} deep. "
            "Flatten it, or raise INORDER_MAX_NESTING.",
            code="too_deep",
            field=field,
        )


def _parse_array(body: bytes, limits: Limits, stream: str | None) -> Iterator[Draft]:
    may_be_too_many = len(body) > _SMALLEST_EVENT * limits.request_events
    with explained(list[NewEvent], body):
        events = _decode_counting(body, limits) if may_be_too_many else _MANY.decode(body)
    return (_draft(event, limits, stream, f"[{index}].") for index, event in enumerate(events))


def _decode_counting(body: bytes, limits: Limits) -> Sequence[NewEvent]:
    """Stops at the first event past the limit. A body can hold a hundred times as many."""
    count = itertools.count(1)

    class Counted(NewEvent):
        def __post_init__(self) -> None:
            _check_count(next(count), limits)

    return msgspec.json.decode(body, type=list[Counted])


def _parse_lines(body: bytes, limits: Limits, stream: str | None) -> Iterator[Draft]:
    for count, line in enumerate(_LINE.finditer(body), 1):
        _check_count(count, limits)
        try:
            yield parse_event(line[0], limits, stream)
        except InorderError as error:
            number = body.count(b"\n", 0, line.start()) + 1
            detail = f"Line {number}: {error.detail}"
            raise type(error)(detail, code=error.code, field=error.field) from None


def _check_count(count: int, limits: Limits) -> None:
    if count > limits.request_events:
        raise TooLarge(
            f"The request has more than {limits.request_events:,} events. "
            "Split it, or raise INORDER_MAX_REQUEST_EVENTS.",
            code="too_many_events",
        )


def _draft(event: NewEvent, limits: Limits, path_stream: str | None, at: str) -> Draft:
    draft = Draft(_stream(event.stream, path_stream, at), event.type, bytes(event.data))
    if not TYPE.fullmatch(event.type):
        check_type(event.type, f"{at}type")
    check_data(draft.data, limits, f"{at}data")
    if event.id is not _ABSENT:
        draft.id = _id(event.id, f"{at}id")
    if event.key is not _ABSENT:
        draft.key = _text(event.key, f"{at}key", MAX_KEY_LENGTH)
    if event.timestamp is not None:
        draft.timestamp = parse_time(event.timestamp, f"{at}timestamp")
    if event.attributes is not _ABSENT:
        draft.attributes = _attributes(event.attributes, f"{at}attributes")
    return draft


def _stream(given: str | None, from_path: str | None, at: str) -> str:
    if given is None:
        if from_path is None:
            field = f"{at}stream"
            raise Invalid(f"`{field}` is required. Add it.", code="missing_field", field=field)
        return from_path
    stream = given.lower() if STREAM.fullmatch(given) else check_stream(given, f"{at}stream")
    if from_path not in (None, stream):
        raise invalid(f"{at}stream", f"{shown(given)} is not the stream in the path. Leave it out.")
    return stream


def _id(raw: Raw, field: str) -> str | None:
    text = _text(raw, field, 128)
    if text is not None and not ID.fullmatch(text):
        raise invalid(field, f"{shown(text)} must be 1 to 128 visible ASCII characters, no spaces.")
    return text


def _text(raw: Raw, field: str, limit: int) -> str | None:
    json = bytes(raw)
    if json == b"null":
        return None
    if json[0] not in b'"-0123456789':
        raise invalid(field, "must be a string or a number.")
    with explained(str, json, field):
        text = msgspec.json.decode(json, type=str) if json[:1] == b'"' else json.decode()
    if len(text) > limit:
        raise invalid(field, f"is longer than {limit:,} characters. Shorten it.")
    check_text(text, field)
    return text


def _attributes(raw: Raw, field: str) -> dict[str, str] | None:
    if len(raw) > MAX_ATTRIBUTES_BYTES:
        raise invalid(field, f"is over {MAX_ATTRIBUTES_BYTES:,} bytes. Move the bulk into `data`.")
    with explained(dict, bytes(raw), field):
        attributes = msgspec.json.decode(raw)
    if attributes is None:
        return None
    if not isinstance(attributes, dict):
        raise invalid(field, 'must be an object of strings, such as {"clientId": "web"}.')
    for name, value in attributes.items():
        check_text(name, field)
        if not isinstance(value, str):
            raise invalid(f"{field}.{name[:60]}", "must be a string. Put it in quotes.")
    check_text(attributes, field)
    return attributes or None

"""Checks events before they are sent, with the server's own parser."""

import os
import re
import sys
from collections.abc import Callable, Iterator

import msgspec
from msgspec import Raw

from base.decoding import explain, utf8
from base.errors import InorderError, Invalid, Malformed
from inorder.cli.publish.records import Record, Splitter
from inorder.cli.shared.api import given
from inorder.cli.shared.errors import located
from inorder.cli.shared.terminal import counted, note, progress_bar
from inorder.cli.shared.text import STDIN, Source, open_source
from inorder.cli.shared.times import AMBIGUOUS, Times
from streams.events import Draft, Limits
from streams.publishing.parsing import NewEvent, parse_event

# Only the server knows its limits.
_UNLIMITED = Limits(event_bytes=sys.maxsize, nesting=sys.maxsize)
_MAX_ERRORS = 10
_BYTE = re.compile(r" \(byte (\d+)\)")


def max_record_bytes() -> int:
    setting = os.environ.get("INORDER_MAX_REQUEST_BYTES", "")
    return int(setting) if setting.isdecimal() else Limits.request_bytes


def records_of(source: Source, on_idle: Callable[[], None] = lambda: None) -> Iterator[Record]:
    return iter(Splitter(source.chunks(on_idle), source.name, max_record_bytes()))


def draft_of(record: Record, name: str, times: Times) -> Draft:
    try:
        return _parse(record.json, times)
    except InorderError as error:
        line = record.line
        if error.code == "invalid_json" and not record.whole:
            error.detail = "This is not valid JSON: a closing quote or brace is missing."
        elif error.code == "invalid_json" and (found := _BYTE.search(error.detail)):
            before = record.json[: int(found[1])]
            line += before.count(b"\n")
            column = len(before.rpartition(b"\n")[2].decode(errors="replace")) + 1
            error.detail = _BYTE.sub(f" at column {column}", error.detail)
        raise located(error, f"{name}, line {line}") from None


def check_file(source: Source, times: Times) -> int:
    """Returns the number of records. Of several errors, it raises the last and prints the rest."""
    errors: list[InorderError] = []
    count = 0
    with progress_bar("Checking", source.size) as show:
        try:
            for count, record in enumerate(records_of(source), 1):
                try:
                    draft_of(record, source.name, times)
                except InorderError as error:
                    errors.append(error)
                    if len(errors) == _MAX_ERRORS:
                        break
                if count % 1000 == 0:
                    show(source.bytes_read, counted(count, "event"))
        except InorderError as error:
            errors.append(error)
    for problem in errors[:-1]:
        note("inorder:", problem.detail)
    if errors:
        raise errors[-1]
    return count


def _parse(json: bytes, times: Times) -> Draft:
    try:
        return parse_event(json, _UNLIMITED)
    except Invalid as error:
        if error.code not in AMBIGUOUS:
            raise
    event = msgspec.json.decode(json, type=NewEvent)
    event.timestamp = times.read(event.timestamp or "", "timestamp")
    return parse_event(msgspec.json.encode(event), _UNLIMITED)


def encode(draft: Draft) -> bytes:
    return msgspec.json.encode(given(**msgspec.structs.asdict(draft) | {"data": Raw(draft.data)}))


def data_of(json: bytes, encoding: str | None) -> Raw:
    """The argument DATA, checked: `Raw` alone would let anything into the request."""
    if json == STDIN.encode():
        with open_source(STDIN, encoding) as source:
            json = source.whole(max_record_bytes())
    try:
        return msgspec.json.decode(utf8(json), type=Raw)
    except (msgspec.DecodeError, RecursionError) as error:
        problem = explain(error, Raw, json)
        if problem.code != "invalid_json":
            raise problem from None
        cause = str(error).removeprefix("JSON is malformed: ")
        raise Malformed(
            f"DATA is not valid JSON: {cause}. Put it in single quotes, "
            """like '{"email": "ada@example.com"}' or '"some text"'.""",
            code="invalid_json",
        ) from None

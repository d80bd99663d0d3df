"""Splits JSON into its events without holding more than one of them.

It takes objects one after another, each on one line or on many, and arrays of objects. It only
finds where an object ends; `streams.publishing.parsing` checks what is inside.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from base.errors import Malformed, TooLarge

# Joined files bring their byte-order marks along, and old Windows tools end a file with Ctrl-Z.
_SPACE = re.compile(rb"(?:[ \t\r\n\x1a]++|\xef\xbb\xbf)*+")
_TOKEN = re.compile(
    rb'"[^"\\\n]*+(?:\\.[^"\\\n]*+)*+(?:"|(?P<cut>\\?\Z)|(?P<unclosed>))'
    rb"|(?P<open>\{)|(?P<adjacent>\}(?=\s*+\{))|(?P<close>\})"
)
_VALID = msgspec.json.Decoder(msgspec.Raw)

# For each place, where each character leads.
_STEPS = {
    "outside": {b"{": "outside", b"[": "opened"},
    "opened": {b"{": "element", b"]": "outside"},
    "element": {b",": "comma", b"]": "outside"},
    "comma": {b"{": "element"},
}
_EXPECTED = {
    "opened": "an event or `]`",
    "element": "`,` or `]`",
    "comma": "an event after the comma",
}


_FORMATS = (
    "--file takes JSON Lines (one event on each line), a JSON array of events, or JSON objects "
    'one after another. An event looks like {"stream": "user", "type": "user.created", "data": {}}.'
)
_DELIMITED = re.compile(rb"^[^{}\n,;\t|]*[,;\t|]", re.MULTILINE)


class Record(NamedTuple):
    line: int
    json: bytes
    # If its end was not found, it is not valid JSON, and nothing after it is read.
    whole: bool = True


class Splitter:
    def __init__(self, chunks: Iterator[bytes], name: str, max_bytes: int) -> None:
        self._chunks = chunks
        self._name = name
        self._max_bytes = max_bytes
        self._buffer = b""
        self._at = 0
        self._line = 1
        self._has_records = False

    def __iter__(self) -> Iterator[Record]:
        place = "outside"
        while character := self._next_character():
            if character not in _STEPS[place]:
                raise Malformed(f"{self._place}: {self._unexpected(place)}", code="invalid_json")
            place = _STEPS[place][character]
            if character != b"{":
                self._take(1)
                continue
            length, whole = (place == "outside" and self._one_line()) or self._scan()
            self._has_records = True
            yield Record(self._line, self._take(length), whole)
            if not whole:
                return
        if place != "outside":
            raise Malformed(f"{self._place}: The array has no closing `]`.", code="invalid_json")

    @property
    def _place(self) -> str:
        return f"{self._name}, line {self._line}"

    def _unexpected(self, place: str) -> str:
        if place != "outside":
            return f"Expected {_EXPECTED[place]}."
        # A spreadsheet may have a title above its header, so look at the first few lines.
        start = self._buffer[self._at : self._at + 1000]
        is_table = not self._has_records and _DELIMITED.search(start.partition(b"{")[0])
        cause = "This looks like CSV, which is not supported." if is_table else "Expected an event."
        return f"{cause} {_FORMATS}"

    def _next_character(self) -> bytes:
        while True:
            space = _SPACE.match(self._buffer, self._at)
            self._take(len(space[0]) if space else 0)
            if self._at < len(self._buffer) or not self._fill():
                return self._buffer[self._at : self._at + 1]

    def _one_line(self) -> tuple[int, bool] | None:
        """The quick way, for JSON Lines."""
        end = self._buffer.find(b"\n", self._at)
        try:
            if end > 0 and _VALID.decode(memoryview(self._buffer)[self._at : end]):
                return end - self._at, True
        except (msgspec.DecodeError, RecursionError):
            pass
        return None

    def _scan(self) -> tuple[int, bool]:
        """The length of the object that starts here, and whether it ends properly."""
        depth = scanned = 0
        while True:
            for token in _TOKEN.finditer(self._buffer, self._at + scanned):
                kind = token.lastgroup
                if kind == "cut":
                    break
                scanned = token.end() - self._at
                depth += (kind == "open") - (kind in ("close", "adjacent"))
                # `} {` inside an object means a lost brace. Stop, or the whole file is consumed.
                if depth == 0 or kind in ("unclosed", "adjacent"):
                    return scanned, depth == 0
            if not self._fill():
                return len(self._buffer) - self._at, False

    def _take(self, length: int) -> bytes:
        taken = self._buffer[self._at : self._at + length]
        self._at += length
        self._line += taken.count(b"\n")
        return taken

    def _fill(self) -> bool:
        if len(self._buffer) - self._at > self._max_bytes:
            raise TooLarge(
                f"{self._place}: This record is over {self._max_bytes:,} bytes. Shorten it, or "
                "raise INORDER_MAX_REQUEST_BYTES here and on the server.",
                code="request_too_large",
            )
        chunk = next(self._chunks, None)
        if chunk is not None:
            self._buffer, self._at = self._buffer[self._at :] + chunk, 0
        return chunk is not None

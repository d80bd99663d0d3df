"""The topic language, and how a topic is tested in Python and in SQL."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from base.errors import invalid, shown
from base.postgres.database import MAX_BIGINT
from streams.events import STREAM, TYPE, Event

MAX_TOPIC_LENGTH = 4096

Match = Mapping[str, Sequence[str]]


class Part(NamedTuple):
    """One comma-separated part, in lower case. A whole stream is the empty prefix."""

    stream: str
    type: str
    prefix: bool

    def matches(self, stream: str, type: str) -> bool:
        if self.stream not in ("*", stream):
            return False
        return type.lower().startswith(self.type) if self.prefix else type.lower() == self.type

    @property
    def pattern(self) -> str:
        """For LIKE, against `kind_sql`."""
        stream = "%" if self.stream == "*" else _literally(self.stream)
        return f"{stream},{_literally(self.type)}{'%' if self.prefix else ''}"


EVERYTHING = Part("*", "", True)


def kind_sql(alias: str) -> str:
    """A comma separates the two, because neither a stream nor a type can contain one."""
    return f"({alias}.stream || ',' || lower({alias}.type))"


@lru_cache(maxsize=1024)
def parse_topic(text: str, field: str = "topic") -> tuple[Part, ...]:
    if len(text) > MAX_TOPIC_LENGTH:
        raise invalid(field, f"is longer than {MAX_TOPIC_LENGTH:,} characters. Use a `*` prefix.")
    if not text.strip():
        raise invalid(field, "is empty. Name a stream, or use `*` for everything.")
    return tuple(dict.fromkeys(_parse_part(part.strip(), field) for part in text.split(",")))


def _parse_part(text: str, field: str) -> Part:
    if not text:
        raise invalid(field, "has an empty part. Remove the extra comma.")
    stream, slash, type = (piece.strip() for piece in text.partition("/"))
    if stream != "*" and not STREAM.fullmatch(stream):
        raise invalid(
            field,
            f"part {shown(text)} must begin with `*` or a stream's whole name "
            "(letters, digits, `.`, `_`, `-`). For a type in any stream, write `*/type`.",
        )
    if not slash or type == "*":
        return Part(stream.lower(), "", True)
    if not TYPE.fullmatch(type.removesuffix("*")):
        raise invalid(
            field,
            f"part {shown(text)} must have a type after the `/`, in visible ASCII characters. "
            "A `*` is allowed only at its end.",
        )
    return Part(stream.lower(), type.removesuffix("*").lower(), type.endswith("*"))


def _literally(text: str) -> str:
    return text.replace("\\", "\\\\").replace("%", "\\%").replace("_", "\\_")


def condition(match: Match | None) -> str | None:
    """`match` as a JSON path predicate on attributes. Its strings are quoted as JSON's are."""
    if not match:
        return None

    def quoted(text: str) -> str:
        return json.dumps(text, ensure_ascii=False)

    return " && ".join(
        "(" + " || ".join(f"$.{quoted(name)} == {quoted(value)}" for value in values) + ")"
        for name, values in match.items()
    )


@dataclass(frozen=True, slots=True)
class Selector:
    """A topic and `match`, in force for the positions above `after` and up to `through`."""

    parts: tuple[Part, ...]
    match: Match | None = None
    after: int = 0
    through: int = MAX_BIGINT

    def accepts(self, event: Event) -> bool:
        if not self.after < event.position <= self.through:
            return False
        if self.match:
            attributes = event.attributes or {}
            if not all(attributes.get(name) in values for name, values in self.match.items()):
                return False
        return _matches(self.parts, event.stream, event.type)


def _matches(parts: Iterable[Part], stream: str, type: str) -> bool:
    for part in parts:  # noqa: SIM110 - a generator would double the cost of this hot loop
        if part == EVERYTHING or part.matches(stream, type):
            return True
    return False


def accepted(selectors: Iterable[Selector], event: Event) -> bool:
    for selector in selectors:  # noqa: SIM110 - as above
        if selector.accepts(event):
            return True
    return False


@dataclass(frozen=True, slots=True)
class TopicFilter:
    """What SQL filters by: it keeps all that some selectors accept, and may keep a little more."""

    parts: frozenset[Part]
    patterns: list[str] | None
    condition: str | None

    @classmethod
    def of(cls, selectors: Sequence[Selector]) -> "TopicFilter":
        parts = frozenset(part for selector in selectors for part in selector.parts)
        patterns = None if EVERYTHING in parts else [part.pattern for part in parts]
        conditions = {condition(selector.match) for selector in selectors}
        either = None if None in conditions else " || ".join(f"({each})" for each in conditions)
        return cls(parts, patterns, either or None)

"""A system's scope: the part of the log that its webhooks and its owner can reach."""

from functools import lru_cache
from typing import Annotated

from msgspec import Meta

from base.decoding import Input
from base.errors import invalid
from streams.topics import MAX_TOPIC_LENGTH, Match, Part, Selector, parse_topic

_MOST_PARTS = 4096

_Value = Annotated[str, Meta(max_length=1024)]
MatchField = Annotated[
    dict[_Value, Annotated[list[_Value], Meta(min_length=1, max_length=100)]],
    Meta(max_length=20, description="For each attribute, the values that pass."),
]


class Scope(Input, kw_only=True):
    """No event outside it reaches the system's webhooks or its owner."""

    topic: Annotated[str, Meta(max_length=MAX_TOPIC_LENGTH)]
    match: MatchField | None = None

    @property
    def selector(self) -> Selector:
        return Selector(parse_topic(self.topic, "scope.topic"), self.match)


def within(scope: Scope | None, selector: Selector) -> Selector:
    """A selector for the events that both accept."""
    if scope is None:
        return selector
    match = _common_match(selector.match or {}, scope.match or {})
    if not all(match.values()):
        return Selector((), None, selector.after, selector.through)
    parts = _common_parts(selector.parts, scope.selector.parts)
    return Selector(parts, match or None, selector.after, selector.through)


def _common_match(one: Match, other: Match) -> Match:
    both = {name: [v for v in one[name] if v in other[name]] for name in one if name in other}
    return {**one, **other, **both}


@lru_cache(maxsize=256)
def _common_parts(ones: tuple[Part, ...], others: tuple[Part, ...]) -> tuple[Part, ...]:
    common: dict[Part, None] = {}
    for one in ones:
        common.update((part, None) for other in others if (part := _common_part(one, other)))
        if len(common) > _MOST_PARTS:
            raise invalid(
                "topic",
                f"and the system's scope combine into more than {_MOST_PARTS:,} pairs of stream "
                "and type. Shorten one of the two with a `*` prefix.",
            )
    return tuple(common)


def _common_part(one: Part, other: Part) -> Part | None:
    if "*" not in (one.stream, other.stream) and one.stream != other.stream:
        return None
    stream = other.stream if one.stream == "*" else one.stream
    for wide, narrow in ((one, other), (other, one)):
        if narrow.type.startswith(wide.type) if wide.prefix else narrow[1:] == wide[1:]:
            return Part(stream, narrow.type, narrow.prefix)
    return None

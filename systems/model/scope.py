"""A system's scope: the part of the log that its webhooks and its owner can reach."""

from functools import lru_cache
from typing import Annotated

from msgspec import Meta

from base.decoding import Input
from base.errors import invalid
from streams.catalogue.overlap import overlap
from streams.topics import MAX_TOPIC_LENGTH, Match, Part, Selector, condition, kind_sql, parse_topic

_MOST_PARTS = 4096

# Whether the event `e` is in the scope whose `scope_arguments` are $3 and $4. A scope that was
# narrowed hides from its owner what was sent before.
IN_SCOPE = f"""({kind_sql("e")} LIKE ANY ($3)
    AND ($4::text IS NULL OR e.attributes @@ $4::text::jsonpath))"""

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


def scope_arguments(scope: Scope | None) -> tuple[list[str] | None, str | None]:
    if scope is None:
        return None, None
    return [part.pattern for part in scope.selector.parts], condition(scope.match)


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
    for part in overlap(ones, others):
        common[part] = None
        if len(common) > _MOST_PARTS:
            raise invalid(
                "topic",
                f"and the system's scope combine into more than {_MOST_PARTS:,} pairs of stream "
                "and type. Shorten one of the two with a `*` prefix.",
            )
    return tuple(common)

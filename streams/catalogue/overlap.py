"""What two topics have in common."""

from collections.abc import Iterable, Iterator, Sequence

from streams.topics import Part


def overlap(ones: Iterable[Part], others: Sequence[Part]) -> Iterator[Part]:
    """Parts that match exactly what both topics match. A part may come more than once."""
    for one in ones:
        yield from (part for other in others if (part := _common(one, other)))


def _common(one: Part, other: Part) -> Part | None:
    if "*" not in (one.stream, other.stream) and one.stream != other.stream:
        return None
    stream = other.stream if one.stream == "*" else one.stream
    for wide, narrow in ((one, other), (other, one)):
        if narrow.type.startswith(wide.type) if wide.prefix else narrow[1:] == wide[1:]:
            return Part(stream, narrow.type, narrow.prefix)
    return None

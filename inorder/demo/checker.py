"""Compares what a receiver accepted with what was published."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple


class Fact(NamedTuple):
    """An event, as its publisher or its receiver knows it."""

    position: int
    id: str
    data: bytes


def faults(published: Sequence[Fact], arrived: Sequence[Fact]) -> list[str]:
    """Nothing crashes in the demo, so even a repeat is a fault."""
    expected = {fact.position: fact for fact in published}
    times = Counter(fact.position for fact in arrived)
    found = {
        "lost": [position for position in expected if position not in times],
        "out of order": [b.position for a, b in pairwise(arrived) if b.position < a.position],
        "repeated": [position for position, count in times.items() if count > 1],
        "never published": [position for position in times if position not in expected],
        "changed": [fact.position for fact in arrived if expected.get(fact.position, fact) != fact],
    }
    return [
        f"{len(positions)} {kind}, the first at position {positions[0]}"
        for kind, positions in found.items()
        if positions
    ]

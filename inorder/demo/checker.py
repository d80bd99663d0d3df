"""Compares what a receiver accepted with what was published."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple


class Record(NamedTuple):
    """An event, as its publisher or its receiver knows it."""

    position: int
    id: str
    data: bytes


def violations(published: Sequence[Record], arrived: Sequence[Record]) -> list[str]:
    """Nothing crashes in the demo, so even a repeat is a violation."""
    expected = {record.position: record for record in published}
    times = Counter(record.position for record in arrived)
    found = {
        "lost": [position for position in expected if position not in times],
        "out of order": [b.position for a, b in pairwise(arrived) if b.position < a.position],
        "repeated": [position for position, count in times.items() if count > 1],
        "never published": [position for position in times if position not in expected],
        "changed": [
            record.position for record in arrived if expected.get(record.position, record) != record
        ],
    }
    return [
        f"{len(positions)} {kind}, the first at position {positions[0]}"
        for kind, positions in found.items()
        if positions
    ]

"""What the receiver saw: its rate, and the checks of count and order."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise


class WrongResult(Exception):
    """Something was lost, repeated, refused or out of order, so no figure of the run counts."""


@dataclass
class Arrivals:
    """The requests to one path."""

    times: list[float] = field(default_factory=list)
    # Of each request's last event, from its header.
    positions: list[int] = field(default_factory=list)
    # Of every event, from the bodies. Only the checking pass reads those.
    events: list[int] = field(default_factory=list)


def check_order(what: str, seen: Sequence[int], expected: Sequence[int]) -> None:
    for index, (got, due) in enumerate(zip(seen, expected, strict=False)):
        if got != due:
            raise WrongResult(f"{what}: event {index + 1} was number {got}, and {due} was due")
    if len(seen) != len(expected):
        raise WrongResult(f"{what}: {len(seen)} events, and {len(expected)} were due")


def check_requests(what: str, positions: Sequence[int], expected: range, batch: int) -> None:
    """As much as the headers can show, for timed rounds."""
    if not positions or positions[-1] != expected[-1] or not all(p in expected for p in positions):
        raise WrongResult(f"{what}: requests ended at {positions[-3:]}, and {expected} was due")
    for before, after in pairwise([expected.start - expected.step, *positions]):
        if not 0 < after - before <= batch * expected.step:
            raise WrongResult(f"{what}: a request that ended at {after} followed {before}")


def rate(paths: Iterable[Arrivals], expected: range) -> float:
    """Events a second. The first request starts the clock, so its events do not count."""
    paths = list(paths)
    first = min(paths, key=lambda each: each.times[0])
    events = len(paths) * len(expected) - (expected.index(first.positions[0]) + 1)
    seconds = max(each.times[-1] for each in paths) - first.times[0]
    return events / seconds if events else 0

"""What the receiver saw: its rate, and the checks of count and order."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise


class WrongResult(Exception):
    """Something was lost, repeated, refused or out of order, so no figure of the row counts."""


@dataclass
class Arrivals:
    """The requests to one path, or to one of its lanes."""

    times: list[float] = field(default_factory=list)
    # Of each request's last event, from its header.
    positions: list[int] = field(default_factory=list)
    # Of every event, from the bodies. Only the checking pass reads those.
    events: list[int] = field(default_factory=list)


Lanes = defaultdict[int, Arrivals]


def check_order(what: str, seen: Sequence[int], expected: Sequence[int]) -> None:
    for index, (got, due) in enumerate(zip(seen, expected, strict=False)):
        if got != due:
            raise WrongResult(f"{what}: event {index + 1} was number {got}, and {due} was due")
    if len(seen) != len(expected):
        raise WrongResult(f"{what}: {len(seen)} events, and {len(expected)} were due")


def check_requests(
    what: str, positions: Sequence[int], expected: Sequence[int], batch: int
) -> None:
    """Checks as much as the headers can show, for timed rounds."""
    if not positions or positions[-1] != expected[-1]:
        raise WrongResult(f"{what}: the requests ended at {positions[-3:]}, not {expected[-1]}")
    places = [bisect_left(expected, position) for position in positions]
    for position, (before, place) in zip(positions, pairwise([-1, *places]), strict=True):
        if not 0 < place - before <= batch or position not in expected[place : place + 1]:
            raise WrongResult(f"{what}: a request that ended at {position} is out of place")


def check_beginnings(what: str, lanes: Lanes, expected: Mapping[int, Sequence[int]]) -> None:
    """Each lane got the start of its backlog in order, one event a request."""
    for lane in {*lanes, *expected}:
        seen, name = lanes[lane], f"{what}, lane {lane}"
        due = expected.get(lane, [])[: max(1, len(seen.positions))]
        check_order(name, seen.positions, due)
        if seen.events:
            check_order(name, seen.events, due)


def rate(paths: Iterable[Arrivals], expected: range) -> float:
    """Events a second. The first request starts the clock, so its events do not count."""
    paths = list(paths)
    first = min(paths, key=lambda each: each.times[0])
    events = len(paths) * len(expected) - (expected.index(first.positions[0]) + 1)
    seconds = max(each.times[-1] for each in paths) - first.times[0]
    return events / seconds if events else 0


def rate_between(lanes: Iterable[Arrivals], start: float, end: float) -> float:
    """Requests a second. A round trip that crosses an edge counts for the part that is inside,
    because lanes that move in step would otherwise gain or lose a whole wave."""
    return sum(_done(each.times, end) - _done(each.times, start) for each in lanes) / (end - start)


def _done(times: list[float], at: float) -> float:
    count = bisect_right(times, at)
    if 0 < count < len(times):
        return count + (at - times[count - 1]) / (times[count] - times[count - 1])
    return count

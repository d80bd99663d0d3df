"""What a row measured, and whether that meets its target."""

import operator
from statistics import median
from typing import Literal

from msgspec import Struct

RATE = "events/s"

_SIGNS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}


class Target(Struct, frozen=True):
    sign: Literal["≥", "≤", "<"]
    bound: float
    # A ratio also meets its target when Inorder's own figure is below this.
    or_under: float = 0

    def met_by(self, value: float) -> bool:
        return bool(_SIGNS[self.sign](value, self.bound))


class Ratio(Struct, frozen=True, tag=True):
    """Inorder beside a reference, with one figure a round from each."""

    work: str
    ours: list[float]
    reference: str
    theirs: list[float]
    # None if the ratio is only reported.
    target: Target | None
    unit: str = RATE

    @property
    def ratios(self) -> list[float]:
        """Round by round, so that a slow spell of the machine falls on both sides."""
        return [ours / theirs for ours, theirs in zip(self.ours, self.theirs, strict=True)]

    @property
    def value(self) -> float:
        return median(self.ratios)

    @property
    def spread(self) -> tuple[float, float]:
        return min(self.ratios), max(self.ratios)

    @property
    def met(self) -> bool:
        target = self.target
        return not target or target.met_by(self.value) or median(self.ours) < target.or_under


class Limit(Struct, frozen=True, tag=True):
    """A figure that has a bound and no reference."""

    work: str
    value: float
    target: Target
    unit: str = "MiB"

    @property
    def met(self) -> bool:
        return self.target.met_by(self.value)


class Note(Struct, frozen=True, tag=True):
    """A figure that has no target."""

    work: str
    value: float
    unit: str


Result = Ratio | Limit | Note


class Measured(Struct):
    """One row's results, as they are saved between runs."""

    results: list[Result]
    machine: str
    seconds: float
    # Why the row has no results.
    error: str | None = None


def percentile(values: list[float], percent: int) -> float:
    """By nearest rank: a value that was seen, never one in between."""
    rank = -(-len(values) * percent // 100)
    return sorted(values)[rank - 1]

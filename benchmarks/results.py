"""What a row measured, and whether that meets its target."""

import operator
from dataclasses import dataclass
from statistics import median
from typing import Literal

RATE = "events/s"

_SIGNS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}


@dataclass(frozen=True)
class Target:
    sign: Literal["≥", "≤", "<"]
    bound: float

    def met_by(self, value: float) -> bool:
        return bool(_SIGNS[self.sign](value, self.bound))


@dataclass(frozen=True)
class Ratio:
    """Inorder beside a reference, with one figure a round from each."""

    work: str
    ours: list[float]
    reference: str
    theirs: list[float]
    target: Target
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
        return self.target.met_by(self.value)


@dataclass(frozen=True)
class Limit:
    """A figure that has a bound and no reference."""

    work: str
    value: float
    target: Target
    unit: str = "MiB"

    @property
    def met(self) -> bool:
        return self.target.met_by(self.value)


@dataclass(frozen=True)
class Note:
    """A figure that has no target."""

    work: str
    value: float
    unit: str


Result = Ratio | Limit | Note


def percentile(values: list[float], percent: int) -> float:
    """By nearest rank: a value that was seen, never one in between."""
    rank = -(-len(values) * percent // 100)
    return sorted(values)[rank - 1]

"""What a run records. It is plain data, so that a check can be tried on a doctored copy.

Times are Unix seconds of the one machine that runs everything.
"""

from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Literal, NamedTuple


class Draft(NamedTuple):
    id: str
    stream: str
    type: str
    data: bytes


class Event(NamedTuple):
    id: str
    stream: str
    type: str
    data: bytes
    sequence: int
    position: int

    @property
    def draft(self):
        return Draft(*self[:4])


@dataclass
class Publish:
    drafts: list[Draft]
    outcome: Literal["acknowledged", "refused", "unknown"] = "unknown"
    # The sequence and position of each event. `inorder.publish()` gives none.
    receipts: list[tuple[int, int]] | None = None


@dataclass
class Request:
    """A request as the receiver saw it."""

    webhook: str
    events: list[Event]
    attempt: int
    previous: int
    # The whole second in which the worker signed it.
    signed: int
    at: float
    answered: float = float("inf")
    # `failed` may be retried, `rejected` is final. Both are the receiver's doing.
    answer: Literal["accepted", "failed", "rejected"] = "accepted"

    @property
    def first(self):
        return self.events[0].position


@dataclass
class System:
    id: str
    # Each webhook's id and topic.
    topics: dict[str, str]
    batched: bool
    retries: int


class Failure(NamedTuple):
    """A failed attempt or a halt, as Inorder recorded it."""

    system: str
    webhook: str
    position: int
    event_id: str
    error: str


class Email(NamedTuple):
    message_id: str
    text: str
    at: float


@dataclass
class Fault:
    kind: str
    target: str
    began: float
    ended: float = float("inf")

    def overlaps(self, since, until):
        return self.began <= until and self.ended >= since


@dataclass
class History:
    systems: list[System] = field(default_factory=list)
    publishes: list[Publish] = field(default_factory=list)
    # In the order of arrival.
    requests: list[Request] = field(default_factory=list)
    emails: list[Email] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    # Not injected, but observed: a worker's lease ran out, or the receiver's process stood still.
    lapses: list[Fault] = field(default_factory=list)
    stalls: list[Fault] = field(default_factory=list)
    # Read back once everything has healed.
    log: list[Event] = field(default_factory=list)
    failed_attempts: list[Failure] = field(default_factory=list)
    halts: list[Failure] = field(default_factory=list)
    # A traceback, an unexpected answer, a node that died unasked, a system that never caught up.
    surprises: list[str] = field(default_factory=list)

    def on_workers(self, *kinds):
        return [f for f in self.faults if f.kind in kinds and f.target.startswith("worker")]


def matches(topic, stream, type):
    """The topic rules, written apart from Inorder's so that the two cannot share a mistake."""
    parts = (part.strip().lower() for part in topic.split(","))
    kind = f"{stream}/{type}".lower()
    return any(fnmatchcase(kind, part if "/" in part else f"{part}/*") for part in parts)

"""What a run records. It is plain data, so that a check can be tried on a doctored copy.

Times are Unix seconds of the one machine that runs everything.
"""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

NEVER = float("inf")


class Draft(NamedTuple):
    tenant: str
    id: str
    stream: str
    type: str
    key: str | None
    data: bytes


class Event(NamedTuple):
    tenant: str
    id: str
    stream: str
    type: str
    key: str | None
    data: bytes
    sequence: int
    position: int

    @property
    def draft(self):
        return Draft(*self[:6])


@dataclass(slots=True)
class Publish:
    drafts: list[Draft]
    outcome: Literal["acknowledged", "refused", "unknown"] = "unknown"
    # The sequence and position of each event. `inorder.publish()` returns none.
    receipts: list[tuple[int, int]] | None = None
    ended: float = NEVER


@dataclass(slots=True)
class Request:
    """A request as the receiver saw it."""

    webhook: str
    events: list[Event]
    attempt: int
    previous: int
    # The whole second in which the worker signed it.
    signed: int
    at: float
    lane: int = 0
    responded: float = NEVER
    # `failed` may be retried, and `rejected` is final. The receiver causes both.
    outcome: Literal["accepted", "failed", "rejected"] = "accepted"

    @property
    def first(self):
        return self.events[0].position

    def __str__(self):
        return (
            f"the request to {self.webhook} in lane {self.lane} from {self.first} ({self.at:.3f})"
        )


class Layout(NamedTuple):
    """A system's `lanes` and `laneBy`, and when they were asked for."""

    lanes: int = 1
    by: str = "key"
    asked: float = 0
    # If the response never came, the change may have been made at any later time, or never.
    confirmed: bool = True


@dataclass
class System:
    tenant: str
    id: str
    # Each webhook's id and topic.
    topics: dict[str, str]
    batched: bool
    retries: int
    layouts: list[Layout] = field(default_factory=lambda: [Layout()])


@dataclass
class Reader:
    """A consumer that polls the log and remembers one position."""

    tenant: str
    topic: str
    events: list[Event] = field(default_factory=list)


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
    ended: float = NEVER

    def overlaps(self, since, until):
        return self.began <= until and self.ended >= since


@dataclass
class Failover:
    """A promotion, with what the replica held just before it. Inorder has no say in this record."""

    # True if the replica was asynchronous, so that commits from `began` on may be missing.
    lossy: bool
    # The replica had everything that was committed before this time.
    began: float
    # When the promotion was complete.
    ended: float
    # For each tenant that failed over, the position of its last event on the replica.
    kept: dict[str, int]
    # The ids that were published from `began` on, and were not in the replica's log or outbox.
    missing: set[str]


class Gap(NamedTuple):
    """A jump in positions, as the tenant reports it."""

    after: int
    next: int
    at: float


@dataclass
class History:
    # Whether the nodes ran with INORDER_LOSSLESS_FAILOVER.
    lossless: bool = False
    systems: list[System] = field(default_factory=list)
    readers: list[Reader] = field(default_factory=list)
    publishes: list[Publish] = field(default_factory=list)
    requests: list[Request] = field(default_factory=list)
    emails: list[Email] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    failovers: list[Failover] = field(default_factory=list)
    # Observed, not injected: a worker lost its lease or was paused, or the receivers stood still.
    lapses: list[Fault] = field(default_factory=list)
    stalls: list[Fault] = field(default_factory=list)
    # Read back once everything has healed. The first two have an entry for each tenant.
    logs: dict[str, list[Event]] = field(default_factory=dict)
    gaps: dict[str, list[Gap]] = field(default_factory=dict)
    failed_attempts: list[Failure] = field(default_factory=list)
    halts: list[Failure] = field(default_factory=list)
    # A traceback, an unexpected response, a node that died by itself, a system that is stuck.
    surprises: list[str] = field(default_factory=list)

    def on_workers(self, *kinds):
        return [f for f in self.faults if f.kind in kinds and f.target.startswith("worker")]

    def noticed(self, failover, tenant):
        """When Inorder made the failover's gap. Until then a worker may go on as before."""
        times = (gap.at for gap in self.gaps.get(tenant, ()) if gap.at >= failover.began)
        return max(failover.ended, next(times, 0))

    def lost_tails(self, tenant=None):
        """The failovers that may have lost commits of this tenant, or of any."""
        return [f for f in self.failovers if f.lossy and (tenant is None or tenant in f.kept)]

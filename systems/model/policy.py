"""How a system retries, batches, divides into lanes and gives up."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from base.decoding import Input
from streams.lanes import MAX_LANES, LaneBy

_MONTH = 30 * 86400

Schedule = Annotated[
    list[Annotated[float, Meta(ge=0, le=_MONTH)]],
    Meta(max_length=1000, description="Seconds before each retry, plus up to 10% jitter."),
]
RetryOn = Annotated[
    Literal["transient", "any"],
    Meta(description="`transient` retries network failures, timeouts, 408, 429 and 5xx."),
]
Timeout = Annotated[float, Meta(gt=0, le=300, description="One deadline for a whole request.")]
OnFailure = Annotated[
    Literal["halt", "park"],
    Meta(description="`park` puts a finally failed event on the parked list and goes on."),
]
HaltAfter = Annotated[
    int, Meta(ge=1, le=1_000_000, description="Halt after this many events parked in a row.")
]
AutoRestart = Annotated[
    float, Meta(ge=0.05, le=_MONTH, description="How often a halted system tries again.")
]
Rate = Annotated[float, Meta(ge=0.001, le=1_000_000, description="Paces the system's requests.")]
LaneCount = Annotated[
    int, Meta(ge=1, le=MAX_LANES, description="Lanes are delivered in parallel, each in order.")
]
LaneKey = Annotated[
    LaneBy, Meta(description="`key` hashes an event's key, or its stream if it has none.")
]
AlertEmails = Annotated[
    list[Annotated[str, Meta(max_length=254)]],
    Meta(max_length=10, description="More recipients of the system's alerts."),
]
WarnAfter = Annotated[
    float, Meta(gt=0, le=_MONTH, description="Sends an alert once a delivery has failed this long.")
]


class Retry(Input, kw_only=True):
    """When a failed request is tried again."""

    schedule: Schedule = msgspec.field(default_factory=lambda: [1, 4, 16, 60, 300, 900, 2400])
    on: RetryOn = "transient"


class Batch(Input, kw_only=True):
    """A request leaves when it is full, or `maxWaitMs` after its first event was ready."""

    max_events: Annotated[int, Meta(ge=1, le=1000)] = 100
    max_bytes: Annotated[int, Meta(ge=1, le=16 << 20)] = 1 << 20
    max_wait_ms: Annotated[int, Meta(ge=0, le=3_600_000)] = 0


class Policy(Input, kw_only=True):
    retry: Retry = msgspec.field(default_factory=Retry)
    timeout_seconds: Timeout = 10
    on_failure: OnFailure = "halt"
    halt_after: HaltAfter | None = 10
    auto_restart_seconds: AutoRestart | None = None
    batch: Batch | None = None
    max_requests_per_second: Rate | None = None
    lanes: LaneCount = 1
    lane_by: LaneKey = "key"
    alert_emails: AlertEmails = msgspec.field(default_factory=list)
    warn_after_seconds: WarnAfter | None = None

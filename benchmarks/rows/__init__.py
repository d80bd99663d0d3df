"""The rows by name, in the order in which they run and are printed."""

from collections.abc import Awaitable, Callable

from benchmarks.results import Result
from benchmarks.rig import Rig
from benchmarks.rows import (
    ceilings,
    delivery,
    growth,
    lanes,
    neighbours,
    publishing,
    snapshot,
    streams,
)

Row = Callable[[Rig], Awaitable[list[Result]]]

GROUPS: dict[str, dict[str, Row]] = {
    "Delivery": {
        "ceilings": ceilings.ceilings,
        "single": delivery.single,
        "batch": delivery.batch,
        "peers": delivery.peers,
        "slow": delivery.slow,
        "lanes": lanes.lanes,
        "wide": lanes.wide,
        "fanout": delivery.fanout,
    },
    "Publishing": {
        "latency": publishing.latency,
        "publish": publishing.concurrent,
        "bulk": publishing.bulk,
    },
    "Growth": {
        "backlog": growth.backlog,
        "blocked": lanes.blocked,
        "streams": streams.streams,
        "crowd": growth.crowd,
        "large": growth.large,
        "snapshot": snapshot.snapshot,
    },
    "Isolation": {
        "hanging": growth.hanging,
        "memory": neighbours.memory,
        "noisy": neighbours.noisy,
    },
}
ROWS = {name: row for group in GROUPS.values() for name, row in group.items()}
QUICK = ["single", "batch", "lanes", "publish"]

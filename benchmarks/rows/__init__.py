"""The rows by name, in the order in which they run and are printed."""

from collections.abc import Awaitable, Callable

from benchmarks.results import Result
from benchmarks.rig import Rig
from benchmarks.rows import ceilings, delivery, growth, publishing

Row = Callable[[Rig], Awaitable[list[Result]]]

SPEED: dict[str, Row] = {
    "single": delivery.single,
    "batch": delivery.batch,
    "peers": delivery.peers,
    "slow": delivery.slow,
    "fanout": delivery.fanout,
    "publish": publishing.concurrent,
    "bulk": publishing.bulk,
    "latency": publishing.latency,
}
GROWTH: dict[str, Row] = {
    "backlog": growth.backlog,
    "crowd": growth.crowd,
    "hanging": growth.hanging,
    "large": growth.large,
}
ROWS: dict[str, Row] = {"ceilings": ceilings.ceilings, **SPEED, **GROWTH}

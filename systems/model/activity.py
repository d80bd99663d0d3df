"""A system's requests over time. However busy it is, a query reads a bounded number of them."""

import time
from datetime import UTC, datetime
from typing import NamedTuple

from systems.model.context import Context

_IN_BUCKET = "tenant = $1 AND system = s.slot AND id >= start AND id < start + $4 AND kind <> 't'"
# Failures have an index of their own, so that a flood of deliveries cannot hide them.
_BUCKETS = f"""
SELECT start, made.*, failed.*
FROM (SELECT slot FROM inorder.systems WHERE tenant = $1 AND id = $2) s,
generate_series($3::bigint, $3 + $4::bigint * ($5 - 1), $4) start,
LATERAL (
    SELECT count(*) AS requests, coalesce(sum(events) FILTER (WHERE error IS NULL), 0) AS events,
        percentile_disc(0.95) WITHIN GROUP (ORDER BY duration_us) / 1000::float8 AS latency_ms
    FROM (SELECT events, error, duration_us FROM inorder.attempts WHERE {_IN_BUCKET} LIMIT $6) a
) made,
LATERAL (
    SELECT count(*) AS failures
    FROM (SELECT FROM inorder.attempts WHERE {_IN_BUCKET} AND error IS NOT NULL LIMIT $6) a
) failed
ORDER BY start
"""


class Window(NamedTuple):
    label: str
    bucket_seconds: int
    buckets: int
    # The most requests that are read for one bucket.
    most: int = 5000


class Bucket(NamedTuple):
    start: datetime
    events: int
    failures: int
    latency_ms: float | None
    # Counting stopped at the window's limit.
    more_events: bool
    more_failures: bool


WINDOWS = {
    "5m": Window("5 minutes", 10, 30),
    "1h": Window("1 hour", 120, 30),
    "24h": Window("24 hours", 3600, 24),
    "7d": Window("7 days", 6 * 3600, 28),
}
GLANCE = Window("15 minutes", 60, 15, most=300)


async def activity(context: Context, system_id: str, window: Window) -> list[Bucket]:
    size = window.bucket_seconds * 1_000_000
    first = (time.time_ns() // 1000 // size - window.buckets + 1) * size
    rows = await context.db.all(
        _BUCKETS, context.tenant, system_id, first, size, window.buckets, window.most
    )
    return [
        Bucket(
            datetime.fromtimestamp(row["start"] // 1_000_000, UTC),
            *(row["events"], row["failures"], row["latency_ms"]),
            *(row["requests"] >= window.most, row["failures"] >= window.most),
        )
        for row in rows
    ]

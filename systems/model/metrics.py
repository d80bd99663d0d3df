"""What this process counts about deliveries, and gauges of the whole installation."""

import time

from prometheus_client import Counter, Gauge, Histogram

from base.postgres.database import Row, Session
from base.postgres.shards import across_tenants, reachable
from streams.gaps import events_between
from streams.metrics import LATENCY_BUCKETS
from streams.reading.scanner import LAST_POSITION
from systems.model.pending import FIRST_PENDING

_requests = Counter("inorder_deliveries", "Requests to receivers.", ["outcome"])
accepted = _requests.labels("accepted")
failed = _requests.labels("failed")
request_seconds = Histogram(
    "inorder_delivery_seconds", "How long receivers take to respond.", buckets=LATENCY_BUCKETS
)
halts = Counter("inorder_halts", "Systems that this process halted.")

_systems = Gauge("inorder_systems", "Systems in each state.", ["state"])
_lag = Gauge("inorder_lag_max", "The largest lag of a system in each state.", ["state"])
_age = Gauge(
    "inorder_oldest_owed_seconds", "The age of the oldest pending event, by state.", ["state"]
)
_workers = Gauge("inorder_workers", "Workers that hold a lease.")
_TOTALS = {
    Gauge("inorder_alerts_unsent", "Emails that the mail server has not taken."): (
        "alerts WHERE sent_at IS NULL AND"
    ),
    Gauge("inorder_events_parked", "Entries on parked lists."): "parked WHERE",
    Gauge("inorder_events_rejected", "Events from SQL that the log refused."): (
        "rejected_events WHERE"
    ),
    Gauge("inorder_outbox_waiting", "Events from SQL that are not in the log yet."): "outbox WHERE",
}
_WORKERS = "SELECT count(*) FROM inorder.workers WHERE expires_at > now()"
_COUNTS = f"SELECT tenant, state, count(*) FROM inorder.systems WHERE {reachable()} GROUP BY 1, 2"
_BY_STATE = f"""
SELECT state, coalesce(max({events_between("s.cursor", "log.head")}), 0),
    greatest(extract(epoch FROM now() - min((
        SELECT logged_at FROM inorder.events WHERE tenant = $1 AND position = s.cursor + 1
    ))), 0)::float8, $1::text AS tenant
FROM (
    SELECT state, {FIRST_PENDING} - 1 AS cursor FROM inorder.systems s WHERE tenant = $1 OFFSET 0
) s, (SELECT {LAST_POSITION} AS head) log GROUP BY state
"""
_LAG_SECONDS = 2
_TENANTS_AT_ONCE = 25

# Each tenant's latest rows of `_BY_STATE`, beginning with the tenant that was read longest ago.
_lags: dict[str, list[Row]] = {}


async def measure(db: Session) -> None:
    counts = await across_tenants(db, _COUNTS)
    rows = await _read_lags(db, {row["tenant"] for row in counts})
    for state in ("running", "stopped", "halted"):
        found = [row for row in rows if row[0] == state]
        _systems.labels(state).set(sum(row[2] for row in counts if row["state"] == state))
        _lag.labels(state).set(max((row[1] for row in found), default=0))
        _age.labels(state).set(max((row[2] for row in found), default=0))
    for gauge, counted in _TOTALS.items():
        [(count,)] = await across_tenants(
            db, f"SELECT count(*) FROM inorder.{counted} {reachable()}"
        )
        gauge.set(count)
    _workers.set(await db.value(_WORKERS))


async def _read_lags(db: Session, tenants: set[str]) -> list[Row]:
    """Each tenant takes a query. Those for which there is no time come first in the next call."""
    for gone in _lags.keys() - tenants:
        del _lags[gone]
    due, deadline = [*(tenants - _lags.keys()), *_lags], time.monotonic() + _LAG_SECONDS
    for start in range(0, len(due), _TENANTS_AT_ONCE):
        some = due[start : start + _TENANTS_AT_ONCE]
        rows = await db.each(_BY_STATE, [(tenant,) for tenant in some])
        for tenant in some:
            _lags.pop(tenant, None)
            _lags[tenant] = [row for row in rows if row["tenant"] == tenant]
        if time.monotonic() > deadline:
            break
    return [row for rows in _lags.values() for row in rows]

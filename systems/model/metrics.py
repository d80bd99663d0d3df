"""What this process counts about deliveries, and gauges of the whole installation."""

from prometheus_client import Counter, Gauge, Histogram

from base.postgres.database import Session
from streams.metrics import LATENCY_BUCKETS
from systems.model.pending import FIRST_PENDING

_requests = Counter("inorder_deliveries", "Requests to receivers.", ["outcome"])
accepted = _requests.labels("accepted")
failed = _requests.labels("failed")
request_seconds = Histogram(
    "inorder_delivery_seconds", "How long receivers take to answer.", buckets=LATENCY_BUCKETS
)
halts = Counter("inorder_halts", "Systems that this process halted.")

_systems = Gauge("inorder_systems", "Systems in each state.", ["state"])
_lag = Gauge("inorder_lag_max", "The largest lag of a system in each state.", ["state"])
_age = Gauge(
    "inorder_oldest_owed_seconds", "The age of the oldest event owed, by state.", ["state"]
)
_TOTALS = {
    Gauge("inorder_alerts_unsent", "Emails that the mail server has not taken."): (
        "alerts WHERE sent_at IS NULL"
    ),
    Gauge("inorder_events_parked", "Entries on dead-letter lists."): "parked",
    Gauge("inorder_events_rejected", "Events from SQL that the log refused."): "rejected_events",
    Gauge("inorder_outbox_waiting", "Events from SQL that are not in the log yet."): "outbox",
    Gauge("inorder_workers", "Workers that hold a lease."): "workers WHERE expires_at > now()",
}
_BY_STATE = f"""
SELECT state, count(*), coalesce(max(log.head - s.first_pending + 1), 0),
    coalesce(extract(epoch FROM now() - min((
        SELECT logged_at FROM inorder.events WHERE tenant = s.tenant AND position = s.first_pending
    ))), 0)::float8
FROM (SELECT tenant, state, {FIRST_PENDING} AS first_pending FROM inorder.systems s OFFSET 0) s
JOIN inorder.logs log USING (tenant) GROUP BY state
"""


async def measure(db: Session) -> None:
    found = {row[0]: tuple(row)[1:] for row in await db.all(_BY_STATE)}
    for state in ("running", "stopped", "halted"):
        for gauge, value in zip((_systems, _lag, _age), found.get(state, (0, 0, 0)), strict=True):
            gauge.labels(state).set(value)
    for gauge, rows in _TOTALS.items():
        gauge.set(await db.value(f"SELECT count(*) FROM inorder.{rows}"))

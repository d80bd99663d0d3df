"""What this process counts about the log. No label holds a tenant or a name."""

from prometheus_client import Counter, Gauge, Histogram

LATENCY_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)

published = Counter("inorder_events_published", "Events appended to the log.")
refused = Counter("inorder_publishes_refused", "Requests refused by the log.", ["code"])
commit_seconds = Histogram(
    "inorder_publish_commit_seconds", "Time to commit a group of events.", buckets=LATENCY_BUCKETS
)
pruned = Counter("inorder_events_pruned", "Events removed by retention.")
erased = Counter("inorder_events_erased", "Events erased on request.")
gaps = Counter("inorder_log_gaps", "Gaps that this node made in a log.", ["cause"])
last_gap = Gauge(
    "inorder_last_gap_timestamp_seconds", "When the latest gap in any log was made, or 0."
)

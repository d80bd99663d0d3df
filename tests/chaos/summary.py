"""A run's figures, as the Markdown tables of docs/reference/reliability.md."""

from collections import Counter

from benchmarks.markdown import table
from tests.chaos.checks.verdict import CHECKS, EXCEPTIONS


def summary(history, verdict, kinds, seconds):
    """`kinds` describes each kind of fault."""
    events = Counter()
    for publish in history.publishes:
        events[publish.outcome] += len(publish.drafts)
    logged = {event.id for log in history.logs.values() for event in log}
    unknown = (d for p in history.publishes if p.outcome == "unknown" for d in p.drafts)
    faults = Counter(fault.kind for fault in history.faults)
    run = {
        "Seconds, with the checks": round(seconds),
        "Events acknowledged": events["acknowledged"],
        "Events refused": events["refused"],
        "Events with an unknown outcome": events["unknown"],
        "Of those, found in the log": sum(draft.id in logged for draft in unknown),
        "Requests received": len(history.requests),
        "Events in them": sum(len(request.events) for request in history.requests),
        "Requests that a receiver failed": sum(r.outcome != "accepted" for r in history.requests),
        "Changes of lanes seen in the requests": verdict.lane_changes,
        "Gaps, in all tenants": sum(map(len, history.gaps.values())),
        "Halts": len(history.halts),
        "Emails": len(history.emails),
        "Faults": faults.total(),
    }
    tables = [
        (("Run", "Count"), run.items()),
        (("Fault", "Count"), [(text, faults[kind]) for kind, text in kinds.items()]),
        (("Check", "Found"), [(t, len(verdict.violations.get(c, ()))) for c, t in CHECKS.items()]),
        (("Exception", "Granted"), [(t, verdict.exceptions[e]) for e, t in EXCEPTIONS.items()]),
    ]
    return "\n\n".join(table(head, [(a, f"{b:,}") for a, b in rows]) for head, rows in tables)

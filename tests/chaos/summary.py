"""A run's figures, as the Markdown tables of docs/reference/reliability.md."""

import os
import platform
import re
from collections import Counter
from pathlib import Path

import psutil

from tests.chaos.checker import CHECKS, EXCEPTIONS
from tests.chaos.faults import KINDS


def summary(history, verdict, seconds):
    events = Counter()
    for publish in history.publishes:
        events[publish.outcome] += len(publish.drafts)
    logged = {event.id for event in history.log}
    unknown = (d for p in history.publishes if p.outcome == "unknown" for d in p.drafts)
    faults = Counter(fault.kind for fault in history.faults if fault.kind in KINDS)
    run = {
        "Seconds": round(seconds),
        "Events acknowledged": events["acknowledged"],
        "Events refused": events["refused"],
        "Events with an unknown outcome": events["unknown"],
        "Of those, found in the log": sum(draft.id in logged for draft in unknown),
        "Requests received": len(history.requests),
        "Events in them": sum(len(request.events) for request in history.requests),
        "Requests that a receiver failed": sum(r.answer != "accepted" for r in history.requests),
        "Halts": len(history.halts),
        "Emails": len(history.emails),
        "Faults": faults.total(),
    }
    tables = [
        (("Run", "Count"), run.items()),
        (("Fault", "Count"), [(text, faults[kind]) for kind, text in KINDS.items()]),
        (("Check", "Found"), [(t, len(verdict.violations.get(c, ()))) for c, t in CHECKS.items()]),
        (("Exception", "Granted"), [(t, verdict.exceptions[e]) for e, t in EXCEPTIONS.items()]),
    ]
    return "\n\n".join(table(head, [(a, f"{b:,}") for a, b in rows]) for head, rows in tables)


def table(head, rows):
    lines = [f"| {' | '.join(row)} |" for row in (head, *rows)]
    return "\n".join([lines[0], "|---|" + "--:|" * (len(head) - 1), *lines[1:]])


def hardware():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return (
        f"{os.cpu_count()} cores ({model[1] if model else platform.machine()}), "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, "
        f"Python {platform.python_version()}"
    )

"""The surviving logs against what was published, and against what anyone was shown."""

from collections import Counter


def check_log(history, index, verdict):
    for tenant in history.logs:
        _check_numbers(history, tenant, verdict)
    seen = {event for request in history.requests for event in request.events}
    seen.update(event for reader in history.readers for event in reader.events)
    _check_publishes(history, {event.id for event in seen}, verdict)
    _check_seen(history, index, seen, verdict)
    _check_positions_are_unique(history, index, seen, verdict)


def _check_numbers(history, tenant, verdict):
    """Each jump must be a gap that the tenant reports, made by a failover at that position."""
    gaps = history.gaps.get(tenant, [])
    jumps = {gap.after: gap.next for gap in gaps}
    failovers = [] if history.lossless else history.failovers
    causes = Counter(failover.kept[tenant] for failover in failovers if tenant in failover.kept)

    def following(position):
        expected = position + 1
        while expected - 1 in jumps:
            expected = jumps.pop(expected - 1)
            causes[position] -= 1
            if causes[position] < 0:
                verdict.add("gap", f"No failover explains the gap of {tenant} after {position}")
        return expected

    position, sequences = 0, Counter()
    for event in history.logs[tenant]:
        if (event.position, event.sequence) != (following(position), sequences[event.stream] + 1):
            verdict.add("gap", f"{event} follows {position}, sequence {sequences[event.stream]}")
        position, sequences[event.stream] = event.position, event.sequence
    following(position)
    for gap in jumps.items():
        verdict.add("gap", f"{tenant} reports the gap {gap}, which its log does not have")


def _check_publishes(history, seen_ids, verdict):
    unclaimed = {event.id: event for log in history.logs.values() for event in log}
    if len(unclaimed) < sum(map(len, history.logs.values())):
        verdict.add("foreign", "An id is in the logs twice")
    missing = set().union(*(failover.missing for failover in history.lost_tails()))
    for publish in history.publishes:
        stored = [unclaimed.pop(draft.id, None) for draft in publish.drafts]
        receipts = publish.receipts or [None] * len(stored)
        for draft, event, receipt in zip(publish.drafts, stored, receipts, strict=True):
            if publish.outcome == "refused" and (event or draft.id in seen_ids):
                verdict.add("refused", draft.id)
            if publish.outcome == "acknowledged" and (
                not event or receipt not in (None, (event.sequence, event.position))
            ):
                exception = draft.id in missing and "lost tail"
                verdict.add_unless(exception, "lost", f"{draft.id}, given {receipt}, is {event}")
            if event and event[:6] != draft:
                verdict.add("altered", f"{draft} is logged as {event}")
        positions = [event.position for event in stored if event]
        if positions and (len(positions) < len(stored) or positions != sorted(positions)):
            verdict.add("torn", f"The publish of {publish.drafts[0].id} is at {positions}")
    for id in unclaimed:
        verdict.add("foreign", f"{id} is in the log, and nobody published it")


def _check_seen(history, index, seen, verdict):
    """An event that was delivered or read is in the log, or was in a tail that was lost."""
    strays = [e for e in seen if index.logged.get(e.tenant, {}).get(e.position) != e]
    ids = {event.id for event in strays}
    drafts = {d.id: d for publish in history.publishes for d in publish.drafts if d.id in ids}
    for event in strays:
        logged = index.logged.get(event.tenant, {}).get(event.position)
        if event.id not in drafts:
            verdict.add("foreign", f"{event} was seen, and nobody published it")
        elif event.draft != drafts[event.id] or (logged and logged.id == event.id):
            verdict.add("altered", f"{logged or drafts[event.id]} was seen as {event}")
        elif not any(
            event.position > f.kept[event.tenant] for f in history.lost_tails(event.tenant)
        ):
            verdict.add("lost", f"{event} was seen, and is not in the log")


def _check_positions_are_unique(history, index, seen, verdict):
    """Across the log, every receipt, every request and every read."""
    receipts = (
        (draft.tenant, position, draft.id)
        for publish in history.publishes
        if publish.receipts
        for draft, (_, position) in zip(publish.drafts, publish.receipts, strict=True)
    )
    unlogged = {}
    for claims in (receipts, ((event.tenant, event.position, event.id) for event in seen)):
        for tenant, position, id in claims:
            logged = index.logged.get(tenant, {}).get(position)
            other = logged.id if logged else unlogged.setdefault((tenant, position), id)
            if other != id:
                verdict.add("reused", f"Position {position} of {tenant} names {other} and {id}")

"""The order of requests in each lane of each webhook. A system without lanes has only lane 0."""

from bisect import bisect_left
from collections import defaultdict
from itertools import pairwise

from tests.chaos.checks.index import lane_under, matches
from tests.chaos.checks.verdict import SLACK
from tests.chaos.history import NEVER


class _Lane:
    """Follows one lane number of one webhook, through every layout that has it."""

    def __init__(self):
        # The positions of the surviving events that belong here, and of those that were lost.
        self.positions, self.lost = [], []
        self.accepted = set()
        # The requests so far, without those that came late.
        self.requests = []
        self._done = 0

    @property
    def next_pending(self):
        positions = self.positions
        while self._done < len(positions) and positions[self._done] in self.accepted:
            self._done += 1
        return positions[self._done] if self._done < len(positions) else NEVER

    def is_a_run(self, positions):
        start = bisect_left(self.positions, positions[0])
        return positions == self.positions[start : start + len(positions)]


def check_order(history, index, system, verdict):
    logged = index.logged[system.tenant]
    webhooks = {id: _lanes_of(index, system, id) for id in system.topics}
    for request, is_acceptance in timeline([r for id in webhooks for r in index.requests[id]]):
        lane = webhooks[request.webhook][request.lane]
        if is_acceptance:
            lane.accepted.update(event.position for event in request.events)
            continue
        topic = system.topics[request.webhook]
        kinds = {(event.tenant, event.stream, event.type) for event in request.events}
        if not all(tenant == system.tenant and matches(topic, *kind) for tenant, *kind in kinds):
            verdict.add("foreign", f"{request} holds {kinds}")
            continue
        _check_place(lane, logged, request, verdict)
        _check_previous(history, system, lane, logged, request, verdict)
        _check_direction(history, system, lane, request, verdict)
        # Batches are ordered round by round: all have what came before this webhook's last one.
        settled = _before(lane.positions, request.first) if system.batched else request.first - 1
        for id, lanes in webhooks.items():
            if id != request.webhook and (pending := lanes[request.lane].next_pending) <= settled:
                verdict.add("overtaken", f"{request} came while {pending} was pending for {id}")
    for id, lanes in webhooks.items():
        for lane in lanes.values():
            for position in set(lane.positions) - lane.accepted:
                verdict.add("undelivered", f"{position} to {id}")


def timeline(requests):
    """Each arrival and each acceptance. An event is accepted only once the response is sent."""
    moments = [(r.at, False, r) for r in requests]
    moments += [(r.responded, True, r) for r in requests if r.outcome == "accepted"]
    moments.sort(key=lambda moment: moment[:2])
    return [(request, is_acceptance) for _, is_acceptance, request in moments]


def _lanes_of(index, system, webhook):
    """An event belongs to the lane that it was last sent in. `check_lanes` checks that choice."""
    sent_in = {e.position: r.lane for r in index.requests[webhook] for e in r.events}
    lanes = defaultdict(_Lane)
    for event in index.matching(system.tenant, system.topics[webhook]):
        number = sent_in.pop(event.position, None)
        if number is None:
            number = lane_under(system.layouts[0], event)
        lanes[number].positions.append(event.position)
    for position in sorted(sent_in):
        lanes[sent_in[position]].lost.append(position)
    return lanes


def _before(positions, position):
    place = bisect_left(positions, position)
    return positions[place - 1] if place else 0


def _check_place(lane, logged, request, verdict):
    positions = [event.position for event in request.events]
    surviving = [position for position in positions if position in logged]
    if (
        request.first > lane.next_pending
        or (surviving and not lane.is_a_run(surviving))
        or any(earlier >= later for earlier, later in pairwise(positions))
    ):
        verdict.add("reordered", f"{request} came while {lane.next_pending} was pending")


def _check_previous(history, system, lane, logged, request, verdict):
    expected = _before(lane.positions, request.first)
    if request.previous == expected:
        return
    if request.first not in logged and request.previous == max(
        expected, _before(lane.lost, request.first)
    ):
        return
    # A lost tail can hold the record of an acceptance, which then leaves the chain.
    forgotten = request.previous < expected and any(
        request.previous >= (replicated.previous if replicated else 0)
        for replicated in _lost_since_last_acceptance(history, system, lane, request)
    )
    detail = f"{request} names {request.previous}, not {expected}"
    verdict.add_unless(forgotten and "lost progress", "previous", detail)


def _check_direction(history, system, lane, request, verdict):
    last = lane.requests[-1] if lane.requests else None
    backwards = last and request.first < last.first
    # One cause for each acceptance: the retries of a repeat that failed need none of their own.
    repeats = last and last.outcome == "accepted" and request.first <= last.events[-1].position
    if (backwards or repeats) and any(
        not replicated or request.first >= replicated.first
        for replicated in _lost_since_last_acceptance(history, system, lane, request)
    ):
        verdict.exceptions["lost progress"] += 1
    elif backwards:
        exception = _why_late(history, request, last)
        verdict.add_unless(exception, "reordered", f"{request} came after {last}")
        return
    elif repeats:
        exception = _why_repeated(history, system, last, request)
        verdict.add_unless(exception, "repeated", f"{request} repeats {last}")
    lane.requests.append(request)


def _lost_since_last_acceptance(history, system, lane, request):
    """For each lost tail between the lane's last acceptance and this request, yields the lane's
    last request before that tail. The progress before that request was on the replica."""
    last = next((r for r in reversed(lane.requests) if r.outcome == "accepted"), None)
    tails = history.lost_tails(system.tenant)

    def replicated(r, failover):
        """A request in an earlier lost tail left no progress either."""
        return r.at < failover.began and not any(
            tail.began <= r.at and r.signed <= history.noticed(tail, system.tenant)
            for tail in tails
            if tail.began < failover.began
        )

    for failover in tails:
        signed_before = last and last.signed <= history.noticed(failover, system.tenant)
        if signed_before and failover.ended <= request.at + SLACK:
            yield next((r for r in reversed(lane.requests) if replicated(r, failover)), None)


def _why_late(history, request, overtaker):
    """It must have been signed before the fault, and overtaken after the fault began."""
    for reason, faults in (("frozen", history.on_workers("freeze")), ("timed out", history.stalls)):
        for fault in faults:
            signed_before = request.signed <= fault.began < request.signed + 1 + SLACK
            if signed_before and fault.began <= overtaker.at and fault.ended <= request.at + SLACK:
                return reason
    lapsed = any(lapse.overlaps(request.signed, request.at) for lapse in history.lapses)
    return "frozen" if lapsed and request.signed <= overtaker.at else None


def _why_repeated(history, system, original, repeat):
    """The fault must lie between the two."""
    since, until = min(original.at - SLACK, repeat.signed), repeat.at
    crashes = history.on_workers("kill", "freeze") + history.lapses
    if any(fault.overlaps(since, until) for fault in crashes):
        return "under way"
    # Progress from before a gap moves nothing, because its events may have been lost.
    if any(since <= gap.at <= until for gap in history.gaps.get(system.tenant, ())):
        return "across a gap"
    return "timed out" if any(stall.overlaps(since, until) for stall in history.stalls) else None

"""What lanes must keep: the order of each key, and the lane that an event's hash gives."""

from tests.chaos.checks.index import lane_under
from tests.chaos.checks.order import timeline


def check_lanes(index, system, verdict):
    changes = 0
    for webhook, topic in system.topics.items():
        requests = index.requests[webhook]
        _check_keys(system, index.matching(system.tenant, topic), requests, verdict)
        changes = max(changes, _check_hashes(system, requests, verdict))
    verdict.lane_changes += changes


def _check_keys(system, events, requests, verdict):
    """It does not look at lanes, so it also holds across a change of lanes.

    Events without a key are ordered by stream. So are all events under `laneBy: stream`, which
    keeps a key's order only within each stream.
    """
    by_stream = any(layout.by == "stream" for layout in system.layouts)
    last, follows = {}, {}
    for event in events:
        subject = (event.key or None, event.stream if by_stream or not event.key else None)
        follows[event.position], last[subject] = last.get(subject), event.position
    accepted = {None}
    for request, is_acceptance in timeline(requests):
        if is_acceptance:
            accepted.update(event.position for event in request.events)
            continue
        in_this_request = set()
        for event in request.events:
            earlier = follows.get(event.position)
            if earlier not in accepted and earlier not in in_this_request:
                verdict.add("key", f"{request} holds {event.position}, and {earlier} is pending")
            in_this_request.add(event.position)


def _check_hashes(system, requests, verdict):
    """A change of lanes is a barrier, so the layouts divide the log into consecutive ranges.

    Returns the fewest changes that explain the requests.
    """
    sent = {event.position: (event, request) for request in requests for event in request.events}
    current, *later = (layout for layout in system.layouts if layout.confirmed)
    unconfirmed = [layout for layout in system.layouts if not layout.confirmed]
    changes = 0
    for position in sorted(sent):
        event, request = sent[position]
        if lane_under(current, event) == request.lane:
            continue
        fitting = [
            layout
            for layout in (*unconfirmed, *later)
            if layout.asked <= request.at and lane_under(layout, event) == request.lane
        ]
        if not fitting:
            verdict.add("lane", f"{request} holds {event}, under {current}")
        elif fitting[0].confirmed:
            current, *later = later[later.index(fitting[0]) :]
            changes += 1
    return changes

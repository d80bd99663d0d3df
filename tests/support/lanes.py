"""Lanes as the documentation defines them, with no code in common with the server."""

from hashlib import sha256
from itertools import count


def lane_of(name, lanes):
    return int(sha256(name.encode()).hexdigest()[:8], 16) % lanes


def keys_for(lanes):
    """One key for each lane, by lane."""
    return [next(f"k{n}" for n in count() if lane_of(f"k{n}", lanes) == i) for i in range(lanes)]


async def publish_keys(api, keys, stream="user", data=None):
    events = [{"stream": stream, "type": "changed", "key": key, "data": data} for key in keys]
    return (await api.post("/api/events", events))["data"]


def accepted_events(receiver, path=None):
    return [event for each in receiver.at(path) if each.accepted for event in each.events]


def assert_each_key_in_order(receiver, count, path=None):
    """Positions 1 to `count` were accepted once each, and each lane's chain is whole."""
    events, last = accepted_events(receiver, path), {}
    assert sorted(event["position"] for event in events) == list(range(1, count + 1))
    for event in events:
        name = event.get("key") or event["stream"]
        assert event["position"] > last.get(name, 0)
        last[name] = event["position"]
    stored = {}
    for request in (each for each in receiver.at(path) if each.accepted):
        lane = request.headers.get("inorder-lane")
        previous = request.headers[f"inorder-{'lane-' if lane else ''}previous-position"]
        assert int(previous) == stored.get(int(lane or 0), 0) < request.positions[0]
        stored[int(lane or 0)] = request.position

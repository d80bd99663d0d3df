"""Plays the history to consumers that keep nothing but a position, as the docs tell them to."""

from collections import defaultdict


def check_consumers(history, index, verdict):
    for system in history.systems:
        for webhook, topic in system.topics.items():
            accepted = (r for r in index.requests[webhook] if r.outcome == "accepted")
            batches = ((request.lane, request.events) for request in accepted)
            _consume(webhook, batches, index.matching(system.tenant, topic), verdict)
    for reader in history.readers:
        expected = index.matching(reader.tenant, reader.topic)
        _consume(f"The reader of {reader.tenant}", [(0, reader.events)], expected, verdict)


def _consume(name, batches, expected, verdict):
    stored, handled = defaultdict(int), {}
    for lane, events in batches:
        for event in events:
            if event.position > stored[lane]:
                stored[lane] = event.position
                if event.position in handled:
                    verdict.add("twice", f"{name} handled {event.position} again in lane {lane}")
                handled[event.position] = event.id
    for event in expected:
        if handled.get(event.position) != event.id:
            verdict.add("discarded", f"{name} never handled {event.id} at {event.position}")

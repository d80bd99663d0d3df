"""Lookups that the checks share.

The topic rules and the lane hash are written apart from Inorder's, so that the two cannot share
a mistake.
"""

from collections import defaultdict
from fnmatch import fnmatchcase
from functools import cache
from hashlib import sha256
from operator import attrgetter


class Index:
    def __init__(self, history):
        self._logs = history.logs
        self._matching = {}
        # For each tenant, the surviving events by position.
        self.logged = {
            tenant: {event.position: event for event in log} for tenant, log in history.logs.items()
        }
        # For each webhook, its requests in the order of arrival.
        self.requests = defaultdict(list)
        for request in sorted(history.requests, key=attrgetter("at")):
            self.requests[request.webhook].append(request)

    def matching(self, tenant, topic):
        """The surviving events that the topic matches, in order."""
        if (tenant, topic) not in self._matching:
            events = [e for e in self._logs[tenant] if matches(topic, e.stream, e.type)]
            self._matching[tenant, topic] = events
        return self._matching[tenant, topic]


@cache
def matches(topic, stream, type):
    parts = (part.strip().lower() for part in topic.split(","))
    kind = f"{stream}/{type}".lower()
    return any(fnmatchcase(kind, part if "/" in part else f"{part}/*") for part in parts)


def lane_under(layout, event):
    return _hash(event.key if event.key and layout.by == "key" else event.stream) % layout.lanes


@cache
def _hash(name):
    return int(sha256(name.encode()).hexdigest()[:8], 16)

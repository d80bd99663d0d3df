"""The checks and the exceptions by name, and what a history was found to hold."""

from collections import Counter, defaultdict

CHECKS = {
    "lost": "Acknowledged events missing from the log, or renumbered",
    "refused": "Refused events in the log or delivered",
    "torn": "Publishes stored in part, or out of order",
    "gap": "Gaps in sequences, or gaps in positions that no failover explains",
    "reused": "Positions that name two events",
    "altered": "Events logged or delivered with other content",
    "undelivered": "Matching events that a webhook never accepted",
    "discarded": "Events missed by a receiver or reader that stores one position for each lane",
    "twice": "Events handled twice by such a receiver, across a change of lanes",
    "foreign": "Events never published, or outside a webhook's tenant or topic",
    "reordered": "Requests that went backwards, or passed a pending event of their lane",
    "key": "Events sent before an earlier event of their key was accepted",
    "lane": "Events in a lane that their hash does not give",
    "overtaken": "Requests ahead of another webhook of their system, in the same lane",
    "previous": "Requests with a wrong previous position",
    "repeated": "Accepted requests repeated with no cause",
    "retry": "Retries spent with no failure of the receiver",
    "halt": "Halts with no final failure of the receiver",
    "email": "Halts without their email, and emails too many",
    "surprise": "Tracebacks, crashes, unexpected responses, stuck systems",
}
EXCEPTIONS = {
    "lost tail": "Acknowledged events that were missing on a promoted asynchronous replica",
    "lost progress": "Requests that went back, or named an earlier position, after a lost tail",
    "lost halt": "Emails about a halt that a failover lost",
    "under way": "Requests repeated after a kill, a freeze or a lapsed lease",
    "across a gap": "Requests repeated because they were under way when a gap was made",
    "frozen": "Late requests that were signed before their worker froze or lost its lease",
    "timed out": "Late or repeated requests that timed out in a stalled receiver",
    "email twice": "Emails repeated, with the same `Message-ID`, after a fault",
}
# The seconds that may pass between something happening and its being recorded.
SLACK = 1


class Verdict:
    def __init__(self):
        self.violations = defaultdict(list)
        self.exceptions = Counter()
        # How many changes of lanes could be seen in the requests.
        self.lane_changes = 0

    def add(self, check, detail):
        assert check in CHECKS
        self.violations[check].append(detail)

    def add_unless(self, exception, check, detail):
        """Grants the exception if there is one, and otherwise records the violation."""
        if exception:
            assert exception in EXCEPTIONS
            self.exceptions[exception] += 1
        else:
            self.add(check, detail)

"""Checks a history against the guarantees. An exception to one is granted only on evidence."""

from bisect import bisect_left
from collections import Counter, defaultdict
from itertools import pairwise

from tests.chaos.history import matches

CHECKS = {
    "lost": "Acknowledged events missing from the log, or renumbered",
    "refused": "Refused events in the log or delivered",
    "torn": "Publishes stored in part, or out of order",
    "gap": "Gaps in positions or sequences",
    "altered": "Events logged or delivered with other content",
    "undelivered": "Matching events that a webhook never accepted",
    "foreign": "Events never published, or outside a webhook's topic",
    "reordered": "Requests that went backwards, or passed an owed event",
    "overtaken": "Requests ahead of another webhook of their system",
    "previous": "Requests with a wrong `inorder-previous-position`",
    "repeated": "Accepted requests repeated with no cause",
    "retry": "Retries spent with no failure of the receiver",
    "halt": "Halts with no final failure of the receiver",
    "email": "Halts without their email, and emails too many",
    "surprise": "Tracebacks, crashes, unexpected answers, stuck systems",
}
EXCEPTIONS = {
    "under way": "Requests repeated after a kill, a freeze or a lapsed lease",
    "frozen": "Late requests that were signed before their worker froze",
    "timed out": "Late or repeated requests that timed out in a stalled receiver",
    "email twice": "Emails repeated, with the same `Message-ID`, after a fault",
}
# Between a thing's happening and its being recorded.
_SLACK = 1
_OUR_FAULTS = ("kill", "freeze", "postgres", "silence")


class Verdict:
    def __init__(self):
        self.violations = defaultdict(list)
        self.exceptions = Counter()

    def add(self, check, detail):
        assert check in CHECKS
        self.violations[check].append(detail)


def check(history):
    verdict = Verdict()
    _check_numbers(history, verdict)
    _check_publishes(history, verdict)
    _check_content(history, verdict)
    requests = defaultdict(list)
    for request in history.requests:
        requests[request.webhook].append(request)
    for system in history.systems:
        _check_order(history, system, requests, verdict)
    _check_blame(history, verdict)
    _check_emails(history, verdict)
    for surprise in history.surprises:
        verdict.add("surprise", surprise)
    return verdict


def _check_numbers(history, verdict):
    position, sequences = 0, Counter()
    for event in history.log:
        if (event.position, event.sequence) != (position + 1, sequences[event.stream] + 1):
            verdict.add("gap", f"{event} follows {position}, sequence {sequences[event.stream]}")
        position, sequences[event.stream] = event.position, event.sequence


def _check_publishes(history, verdict):
    unclaimed = {event.id: event for event in history.log}
    if len(unclaimed) < len(history.log):
        verdict.add("foreign", "an id is in the log twice")
    delivered = {event.id for request in history.requests for event in request.events}
    for publish in history.publishes:
        stored = [unclaimed.pop(draft.id, None) for draft in publish.drafts]
        receipts = publish.receipts or [None] * len(stored)
        for draft, event, receipt in zip(publish.drafts, stored, receipts, strict=True):
            if publish.outcome == "refused" and (event or draft.id in delivered):
                verdict.add("refused", draft.id)
            if publish.outcome == "acknowledged" and (
                not event or receipt not in (None, (event.sequence, event.position))
            ):
                verdict.add("lost", f"{draft.id}, answered {receipt}, is {event}")
            if event and event.draft != draft:
                verdict.add("altered", f"{draft} is logged as {event}")
        positions = [event.position for event in stored if event]
        if positions and (len(positions) < len(stored) or positions != sorted(positions)):
            verdict.add("torn", f"the publish of {publish.drafts[0].id} is at {positions}")
    for id in unclaimed:
        verdict.add("foreign", f"{id} is in the log, and nobody published it")


def _check_content(history, verdict):
    logged = {event.id: event for event in history.log}
    for event in {event for request in history.requests for event in request.events}:
        if event.id not in logged:
            verdict.add("foreign", f"{event.id} was delivered, and is not in the log")
        elif event != logged[event.id]:
            verdict.add("altered", f"{logged[event.id]} was delivered as {event}")


class _Webhook:
    """Follows one webhook through the positions that its topic matches."""

    def __init__(self, topic, log):
        kinds = {kind for kind in {(e.stream, e.type) for e in log} if matches(topic, *kind)}
        self.owed = [event.position for event in log if (event.stream, event.type) in kinds]
        self.wanted = set(self.owed)
        self.accepted = set()
        # How many of `owed` are accepted without a hole.
        self._done = 0
        self.last_request = None

    @property
    def next_owed(self):
        while self._done < len(self.owed) and self.owed[self._done] in self.accepted:
            self._done += 1
        return self.owed[self._done] if self._done < len(self.owed) else float("inf")

    def before(self, position):
        index = bisect_left(self.owed, position)
        return self.owed[index - 1] if index else 0

    def is_a_run(self, positions):
        index = bisect_left(self.owed, positions[0])
        return positions == self.owed[index : index + len(positions)]


def _check_order(history, system, requests, verdict):
    webhooks = {id: _Webhook(topic, history.log) for id, topic in system.topics.items()}
    for request, is_answer in _timeline([r for id in webhooks for r in requests[id]]):
        webhook = webhooks[request.webhook]
        if is_answer:
            webhook.accepted.update(event.position for event in request.events)
            continue
        _check_request(history, webhook, request, verdict)
        # Batches are ordered round by round: all have what came before this webhook's last one.
        settled = webhook.before(request.first) if system.batched else request.first - 1
        for id, other in webhooks.items():
            if other is not webhook and other.next_owed <= settled:
                verdict.add("overtaken", f"{_name(request)} while {id} owed {other.next_owed}")
    for id, webhook in webhooks.items():
        for position in sorted(webhook.wanted - webhook.accepted):
            verdict.add("undelivered", f"{position} to {id}")


def _timeline(requests):
    """Each arrival and each acceptance: an event is accepted only once it is answered."""
    moments = [(r.at, False, r) for r in requests]
    moments += [(r.answered, True, r) for r in requests if r.answer == "accepted"]
    return [(request, is_answer) for _, is_answer, request in sorted(moments, key=lambda m: m[:2])]


def _check_request(history, webhook, request, verdict):
    positions = [event.position for event in request.events]
    if foreign := set(positions) - webhook.wanted:
        verdict.add("foreign", f"{_name(request)} holds {sorted(foreign)}")
        return
    if request.first > webhook.next_owed or not webhook.is_a_run(positions):
        verdict.add("reordered", f"{_name(request)} while {webhook.next_owed} was owed")
    if request.previous != webhook.before(request.first):
        verdict.add("previous", f"{_name(request)} names {request.previous}")
    last = webhook.last_request
    if last and request.first < last.first:
        if excuse := _why_late(history, request, last):
            verdict.exceptions[excuse] += 1
        else:
            verdict.add("reordered", f"{_name(request)} came after {_name(last)}")
        return
    # One cause for each acceptance: the retries of a repeat that failed need none of their own.
    if last and last.answer == "accepted" and request.first <= last.events[-1].position:
        if excuse := _why_repeated(history, last, request):
            verdict.exceptions[excuse] += 1
        else:
            verdict.add("repeated", f"{_name(request)} repeats {_name(last)}")
    webhook.last_request = request


def _why_late(history, request, overtaker):
    """It must have been signed before the fault, and overtaken after the fault began."""
    for excuse, faults in (("frozen", history.on_workers("freeze")), ("timed out", history.stalls)):
        for fault in faults:
            signed_before = request.signed <= fault.began < request.signed + 1 + _SLACK
            if signed_before and fault.began <= overtaker.at and fault.ended <= request.at + _SLACK:
                return excuse
    return None


def _why_repeated(history, original, repeat):
    """The fault must lie between the two."""
    since, until = min(original.at - _SLACK, repeat.signed), repeat.at
    crashes = history.on_workers("kill", "freeze") + history.lapses
    if any(fault.overlaps(since, until) for fault in crashes):
        return "under way"
    return "timed out" if any(stall.overlaps(since, until) for stall in history.stalls) else None


def _check_blame(history, verdict):
    """Each failure that Inorder counts needs one that the receiver caused, at that event."""
    caused, rejected = Counter(), set()
    for request in history.requests:
        key = (request.webhook, request.first)
        if request.attempt - 1 > caused[key]:
            verdict.add("retry", f"{_name(request)} is attempt {request.attempt}")
        stalled = any(s.overlaps(request.at - _SLACK, request.at + _SLACK) for s in history.stalls)
        if request.answer != "accepted" or stalled:
            caused[key] += 1
        if request.answer == "rejected":
            rejected.add(key)
    for key, count in _by_event(history.failed_attempts).items():
        if count > caused[key]:
            verdict.add("retry", f"{key} has {count} failed attempts; {caused[key]} were caused")
    retries = {id: system.retries for system in history.systems for id in system.topics}
    for key, count in _by_event(history.halts).items():
        if count * (1 if key in rejected else retries[key[0]] + 1) > caused[key]:
            verdict.add("halt", f"{key} halted {count} times on {caused[key]} failures")


def _by_event(failures):
    return Counter((failure.webhook, failure.position) for failure in failures)


def _check_emails(history, verdict):
    copies = defaultdict(list)
    for email in history.emails:
        copies[email.message_id].append(email)
    unclaimed = {id: emails[0].text for id, emails in copies.items()}
    for halt in history.halts:
        named = (halt.system, f"{halt.event_id} (")
        found = [id for id, text in unclaimed.items() if all(each in text for each in named)]
        if found:
            del unclaimed[found[0]]
        else:
            verdict.add("email", f"none for {halt}")
    for id in unclaimed:
        verdict.add("email", f"{id} belongs to no halt")
    faults = [f for f in history.faults if f.kind in _OUR_FAULTS and not f.target.startswith("api")]
    for first, second in (pair for emails in copies.values() for pair in pairwise(emails)):
        if any(fault.overlaps(first.at - _SLACK, first.at + _SLACK) for fault in faults):
            verdict.exceptions["email twice"] += 1
        else:
            verdict.add("email", f"{second.message_id} was sent twice")


def _name(request):
    return f"the request to {request.webhook} from {request.first}, at {request.at:.3f},"

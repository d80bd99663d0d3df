"""Retries, halts and emails: each needs its cause, and each halt needs its email."""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from itertools import pairwise
from operator import attrgetter

from tests.chaos.checks.verdict import SLACK

_ON_WORKERS = ("kill", "freeze", "silence")


def check_retries(history, verdict):
    """Each failure that Inorder counts needs one that the receiver caused, at that event."""
    caused, rejected = Counter(), set()
    for request in sorted(history.requests, key=attrgetter("at")):
        key = (request.webhook, request.first)
        if request.attempt - 1 > caused[key]:
            verdict.add("retry", f"{request} is attempt {request.attempt}")
        if request.outcome != "accepted" or _stalled(history.stalls, request.at):
            caused[key] += 1
        if request.outcome == "rejected":
            rejected.add(key)
    for key, count in _by_event(history.failed_attempts).items():
        if count > caused[key]:
            verdict.add("retry", f"{key} has {count} failed attempts; {caused[key]} were caused")
    retries = {id: system.retries for system in history.systems for id in system.topics}
    for key, count in _by_event(history.halts).items():
        if count * (1 if key in rejected else retries[key[0]] + 1) > caused[key]:
            verdict.add("halt", f"{key} halted {count} times on {caused[key]} failures")


def _stalled(stalls, at):
    """The stalls are in order and do not overlap."""
    place = bisect_left(stalls, at - SLACK, key=attrgetter("ended"))
    return place < len(stalls) and stalls[place].began <= at + SLACK


def _by_event(failures):
    return Counter((failure.webhook, failure.position) for failure in failures)


def check_emails(history, verdict):
    copies = defaultdict(list)
    for email in history.emails:
        copies[email.message_id].append(email)

    def in_a_lost_tail(email):
        return any(f.began <= email.at <= f.ended + SLACK for f in history.lost_tails())

    # Those of a lost tail come last, so that they are the ones left over.
    firsts = sorted((emails[0] for emails in copies.values()), key=in_a_lost_tail)
    unclaimed = {email: set(re.findall(r"\w+", email.text)) for email in firsts}
    for halt in history.halts:
        named = (
            email for email, words in unclaimed.items() if {halt.system, halt.event_id} <= words
        )
        if email := next(named, None):
            del unclaimed[email]
        else:
            verdict.add("email", f"There is none for {halt}")
    for email in unclaimed:
        exception = in_a_lost_tail(email) and "lost halt"
        verdict.add_unless(exception, "email", f"{email} belongs to no halt")
    faults = (
        history.on_workers(*_ON_WORKERS)
        + history.lapses
        + [f for f in history.faults if f.target == "database"]
    )
    for first, _ in (pair for emails in copies.values() for pair in pairwise(emails)):
        excused = any(fault.overlaps(first.at - SLACK, first.at + SLACK) for fault in faults)
        verdict.add_unless(excused and "email twice", "email", f"{first.message_id} came twice")

"""Each check catches a doctored history, and each exception needs its evidence."""

from dataclasses import replace

import pytest

from tests.chaos.checker import CHECKS, check
from tests.chaos.history import (
    Draft,
    Email,
    Event,
    Failure,
    Fault,
    History,
    Publish,
    Request,
    System,
)

LOG = [
    Event(f"e{n}", ("person", "user")[n % 2], "created", b"{}", (n + 1) // 2, n)
    for n in range(1, 7)
]


def request(webhook, positions, previous, at, **fields):
    events = [LOG[position - 1] for position in positions]
    fields = {"attempt": 1, "signed": int(at), "answered": at + 0.1, **fields}
    return Request(webhook, events, previous=previous, at=at, **fields)


def sound():
    """`all` and `users` share a system, which halts at position 3. `batch` has its own."""
    failure = Failure("sys_1", "all", 3, "e3", "HTTP 503")
    return History(
        systems=[
            System("sys_1", {"all": "*", "users": "USER/creat*"}, batched=False, retries=1),
            System("sys_2", {"batch": "*", "people": "person"}, batched=True, retries=1),
        ],
        publishes=[
            Publish([e.draft for e in LOG[:2]], "acknowledged", [(1, 1), (1, 2)]),
            Publish([e.draft for e in LOG[2:4]], "unknown"),
            Publish([e.draft for e in LOG[4:]], "acknowledged"),
            Publish([Draft("bad", "user", "created", b"{}")], "refused"),
            Publish([Draft("never", "user", "created", b"{}")], "unknown"),
        ],
        requests=[
            *(request("all", [n], n - 1, at=10 * n) for n in (1, 2, 4, 5, 6)),
            request("all", [3], 2, at=30, answer="failed"),
            request("all", [3], 2, at=31, answer="failed", attempt=2),
            request("all", [3], 2, at=35),
            *(request("users", [n], max(n - 2, 0), at=10 * n) for n in (1, 3, 5)),
            request("batch", [1, 2, 3], 0, at=10),
            request("people", [2], 0, at=11),
            request("batch", [4, 5, 6], 3, at=20),
            request("people", [4, 6], 2, at=21),
        ],
        emails=[Email("<1>", "crm (sys_1) halted at e3 (created)", 32)],
        log=list(LOG),
        failed_attempts=[failure, failure],
        halts=[failure],
    )


def at(history, webhook, time):
    return next(r for r in history.requests if (r.webhook, r.at) == (webhook, time))


def change(history, webhook, time, **fields):
    vars(at(history, webhook, time)).update(fields)


def put(items, index, **fields):
    items[index] = items[index]._replace(**fields)


def swap(history):
    change(history, "all", 60, at=49, answered=49.1)


def go_back(history):
    history.requests.append(request("all", [4], 3, at=65, signed=40))


def repeat(history):
    history.requests.append(request("all", [4], 3, at=45))


def email_twice(history):
    history.emails.append(history.emails[0]._replace(at=60))


def refuse_a_stored_publish(history):
    history.publishes[1].outcome = "refused"


DOCTORED = {
    "an acknowledged event is not in the log": ("lost", lambda h: h.log.pop()),
    "a receipt has another position": ("lost", lambda h: h.publishes[0].receipts.reverse()),
    "a refused publish is stored": ("refused", refuse_a_stored_publish),
    "half a publish": ("torn", lambda h: h.publishes[1].drafts.append(Draft("x", "a", "b", b"1"))),
    "a publish out of order": ("torn", lambda h: h.publishes[1].drafts.reverse()),
    "a gap in positions": ("gap", lambda h: put(h.log, 5, position=7)),
    "a gap in sequences": ("gap", lambda h: put(h.log, 5, sequence=4)),
    "other data logged": ("altered", lambda h: put(h.publishes[0].drafts, 0, data=b"1")),
    "other data delivered": ("altered", lambda h: put(at(h, "all", 10).events, 0, data=b"{ }")),
    "a lost delivery": ("undelivered", lambda h: h.requests.remove(at(h, "all", 60))),
    "a failed last delivery": ("undelivered", lambda h: change(h, "all", 60, answer="failed")),
    "outside the topic": ("foreign", lambda h: h.requests.append(request("users", [6], 5, 60))),
    "delivered, not logged": ("foreign", lambda h: put(at(h, "all", 10).events, 0, id="alien")),
    "logged, not published": ("foreign", lambda h: h.publishes.pop(1)),
    "two requests swapped": ("reordered", swap),
    "a request goes back": ("reordered", go_back),
    "sent before the answer": ("reordered", lambda h: change(h, "all", 10, answered=25)),
    "a batch out of order": ("reordered", lambda h: at(h, "batch", 20).events.reverse()),
    "a hole in a batch": ("reordered", lambda h: at(h, "batch", 20).events.pop(1)),
    "a webhook runs ahead": ("overtaken", lambda h: change(h, "users", 50, at=33)),
    "a batch runs ahead": ("overtaken", lambda h: change(h, "people", 11, answered=20.5)),
    "a wrong previous position": ("previous", lambda h: change(h, "users", 30, previous=2)),
    "a repeat": ("repeated", repeat),
    "an attempt too high": ("retry", lambda h: change(h, "all", 40, attempt=2)),
    "a failure too many": ("retry", lambda h: h.failed_attempts.append(h.halts[0])),
    "a halt at an accepted event": ("halt", lambda h: put(h.halts, 0, position=4)),
    "a halt with a retry left": ("halt", lambda h: setattr(h.systems[0], "retries", 2)),
    "no email": ("email", lambda h: h.emails.clear()),
    "an email of another event": ("email", lambda h: put(h.halts, 0, event_id="e33")),
    "an email with no halt": ("email", lambda h: h.halts.clear()),
    "an email twice": ("email", email_twice),
    "a traceback": ("surprise", lambda h: h.surprises.append("Traceback")),
}


def test_a_sound_history_passes():
    verdict = check(sound())
    assert (verdict.violations, verdict.exceptions) == ({}, {})


@pytest.mark.parametrize("name", DOCTORED)
def test_a_doctored_history_is_caught(name):
    expected, doctor = DOCTORED[name]
    doctor(history := sound())
    assert expected in check(history).violations


def test_every_check_is_shown_to_fail():
    assert {expected for expected, _ in DOCTORED.values()} == set(CHECKS)


@pytest.mark.parametrize(
    ("doctor", "record", "evidence", "exception"),
    [
        (go_back, "faults", Fault("freeze", "worker-1", 40.5, 65), "frozen"),
        (go_back, "stalls", Fault("stall", "receiver", 40.5, 65), "timed out"),
        (repeat, "faults", Fault("kill", "worker-1", 40, 40), "under way"),
        (repeat, "lapses", Fault("lapse", "worker-1", 42, 42), "under way"),
        (repeat, "stalls", Fault("stall", "receiver", 39, 42), "timed out"),
        (email_twice, "faults", Fault("kill", "worker-1", 32, 32), "email twice"),
    ],
)
def test_an_exception_is_granted_only_at_the_time_of_its_evidence(
    doctor, record, evidence, exception
):
    doctor(history := sound())
    verdict = check(replace(history, **{record: [evidence]}))
    assert (verdict.violations, verdict.exceptions) == ({}, {exception: 1})
    for shift in (-30, 30):
        moved = replace(evidence, began=evidence.began + shift, ended=evidence.ended + shift)
        assert check(replace(history, **{record: [moved]})).violations


@pytest.mark.parametrize(
    ("doctor", "fault"),
    [
        (go_back, Fault("freeze", "api-1", 40.5, 65)),
        (go_back, Fault("kill", "worker-1", 40.5, 65)),
        (go_back, Fault("freeze", "worker-1", 38, 65)),  # It was signed during or after it.
        (repeat, Fault("terminate", "worker-1", 39, 44)),
        (repeat, Fault("cut", "worker-1", 39, 44)),
        (email_twice, Fault("mail", "mail", 30, 59)),
    ],
)
def test_other_faults_excuse_nothing(doctor, fault):
    doctor(history := sound())
    assert check(replace(history, faults=[fault])).violations

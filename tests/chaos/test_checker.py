"""Each check catches a doctored history, and each exception needs its evidence."""

from dataclasses import replace

import pytest

from tests.chaos.checks import check
from tests.chaos.checks.verdict import CHECKS
from tests.chaos.histories import (
    KEYED,
    LOG,
    LOST,
    SURVIVORS,
    draft,
    failed_over,
    plain,
    request,
    with_lanes,
)
from tests.chaos.history import Email, Failover, Fault, Gap, Layout


def at(history, webhook, time):
    return next(r for r in history.requests if (r.webhook, r.at) == (webhook, time))


def change(history, webhook, time, **fields):
    edit(at(history, webhook, time), **fields)


def edit(record, **fields):
    for name, value in fields.items():
        setattr(record, name, value)


def put(items, index, **fields):
    items[index] = items[index]._replace(**fields)


def send(history, *arguments, **fields):
    history.requests.append(request(*arguments, **fields))


def go_back(history):
    send(history, "all", [LOG[3]], 3, at=65, signed=40)


def repeat(history):
    send(history, "all", [LOG[3]], 3, at=45)


def email_twice(history):
    history.emails.append(history.emails[0]._replace(at=60))


def resume_without_a_gap(history):
    """The log goes on at position 4 after the failover, and Inorder sends every event."""
    resumed = [event._replace(position=event.sequence) for event in SURVIVORS[3:]]
    history.logs["acme"][3:] = history.readers[0].events[5:] = resumed
    history.gaps.clear()
    history.publishes[2].receipts = [(4, 4), (5, 5)]
    change(history, "all", 80, events=resumed[:1])
    change(history, "all", 90, events=resumed[1:], previous=4)


def resend_in_the_new_lane_after_a_crash(history):
    history.faults.append(Fault("kill", "worker-1", 45, 45))
    send(history, "all", [KEYED[3]], 0, at=46, lane=2)


PLAIN = {
    "an acknowledged event is not in the log": ("lost", lambda h: h.logs["acme"].pop()),
    "a receipt has another position": ("lost", lambda h: h.publishes[0].receipts.reverse()),
    "a refused publish is stored": ("refused", lambda h: edit(h.publishes[1], outcome="refused")),
    "half a publish": ("torn", lambda h: h.publishes[1].drafts.append(draft("x"))),
    "a publish out of order": ("torn", lambda h: h.publishes[1].drafts.reverse()),
    "a gap in positions": ("gap", lambda h: put(h.logs["acme"], 5, position=7)),
    "a gap in sequences": ("gap", lambda h: put(h.logs["acme"], 5, sequence=4)),
    "a gap reported, not made": ("gap", lambda h: h.gaps.update(acme=[Gap(90, 99, at=0)])),
    "other data logged": ("altered", lambda h: put(h.publishes[0].drafts, 0, data=b"1")),
    "other data delivered": ("altered", lambda h: put(at(h, "all", 10).events, 0, data=b"{ }")),
    "another key delivered": ("altered", lambda h: put(at(h, "all", 10).events, 0, key="k")),
    "a lost delivery": ("undelivered", lambda h: h.requests.remove(at(h, "all", 60))),
    "a failed last delivery": ("undelivered", lambda h: change(h, "all", 60, outcome="failed")),
    "outside the topic": ("foreign", lambda h: send(h, "users", [LOG[5]], 5, 60)),
    "another tenant's": ("foreign", lambda h: put(at(h, "all", 10).events, 0, tenant="globex")),
    "delivered, not published": ("foreign", lambda h: put(at(h, "all", 10).events, 0, id="x")),
    "logged, not published": ("foreign", lambda h: h.publishes.pop(1)),
    "two requests swapped": ("reordered", lambda h: change(h, "all", 60, at=49, responded=49.1)),
    "a request goes back": ("reordered", go_back),
    "sent before the response": ("reordered", lambda h: change(h, "all", 10, responded=25)),
    "a batch out of order": ("reordered", lambda h: at(h, "batch", 20).events.reverse()),
    "a hole in a batch": ("reordered", lambda h: at(h, "batch", 20).events.pop(1)),
    "a webhook runs ahead": ("overtaken", lambda h: change(h, "users", 50, at=33)),
    "a batch runs ahead": ("overtaken", lambda h: change(h, "people", 11, responded=20.5)),
    "a wrong previous position": ("previous", lambda h: change(h, "users", 30, previous=2)),
    "a repeat": ("repeated", repeat),
    "an attempt too high": ("retry", lambda h: change(h, "all", 40, attempt=2)),
    "a failure too many": ("retry", lambda h: h.failed_attempts.append(h.halts[0])),
    "a halt at an accepted event": ("halt", lambda h: put(h.halts, 0, position=4)),
    "a halt with a retry left": ("halt", lambda h: edit(h.systems[0], retries=2)),
    "no email": ("email", lambda h: h.emails.clear()),
    "an email of another event": ("email", lambda h: put(h.halts, 0, event_id="e33")),
    "an email with no halt": ("email", lambda h: h.halts.clear()),
    "an email twice": ("email", email_twice),
    "a traceback": ("surprise", lambda h: h.surprises.append("Traceback")),
}
FAILED_OVER = {
    "positions are given again": ("reused", resume_without_a_gap),
    "so a receiver drops new events": ("discarded", resume_without_a_gap),
    "two lost events at one position": ("reused", lambda h: h.publishes[1].receipts.reverse()),
    "a reader passes an event": ("discarded", lambda h: h.readers[0].events.remove(SURVIVORS[3])),
    "lost, though the replica had it": ("lost", lambda h: h.failovers[0].missing.remove("e4")),
    "lost below the replica's last": ("lost", lambda h: h.failovers[0].kept.update(acme=4)),
    "lost by a synchronous replica": ("lost", lambda h: edit(h.failovers[0], lossy=False)),
    "a gap with no failover": ("gap", lambda h: h.failovers.clear()),
    "a gap that is not reported": ("gap", lambda h: h.gaps.clear()),
    "a gap in a lossless run": ("gap", lambda h: edit(h, lossless=True)),
    "back past replicated progress": ("reordered", lambda h: send(h, "all", [SURVIVORS[0]], 0, 65)),
    "back again, after the failover": ("reordered", lambda h: send(h, "all", [LOST[0]], 3, 95)),
    "the previous position was lost": ("previous", lambda h: change(h, "all", 80, previous=5)),
    "a previous position too low": ("previous", lambda h: change(h, "all", 70, previous=1)),
    "and again after the failover": ("previous", lambda h: change(h, "all", 90, previous=3)),
    "an email of no lost halt": ("email", lambda h: h.emails.append(Email("<1>", "halted", 20))),
}
WITH_LANES = {
    "a key passes the barrier": ("key", lambda h: change(h, "all", 60, at=29, responded=29.1)),
    "a key is sent before its response": ("key", lambda h: change(h, "all", 20, responded=55)),
    "handled again in a new lane": ("twice", resend_in_the_new_lane_after_a_crash),
    "a lane that no hash gives": ("lane", lambda h: change(h, "all", 70, lane=1)),
    "a layout that nobody asked for": ("lane", lambda h: h.systems[0].layouts.pop()),
    "a layout before its time": ("lane", lambda h: put(h.systems[0].layouts, 1, asked=65)),
    "the old layout comes back": ("lane", lambda h: change(h, "all", 50, lane=1)),
    "the lanes are by stream": (
        "lane",
        lambda h: edit(h.systems[0], layouts=[Layout(2, "stream")]),
    ),
    "a lane forgets its position": ("previous", lambda h: change(h, "all", 60, previous=0)),
    "a lane out of order": ("reordered", lambda h: change(h, "all", 40, at=29, responded=29.1)),
    "so its receiver drops an event": ("discarded", lambda h: change(h, "all", 40, at=29)),
}
DOCTORED = [
    pytest.param(sound, *case, id=name)
    for sound, cases in ((plain, PLAIN), (failed_over, FAILED_OVER), (with_lanes, WITH_LANES))
    for name, case in cases.items()
]


@pytest.mark.parametrize(
    ("sound", "exceptions", "lane_changes"),
    [(plain, {}, 0), (failed_over, {"lost tail": 2, "lost progress": 1}, 0), (with_lanes, {}, 1)],
)
def test_a_sound_history_passes(sound, exceptions, lane_changes):
    verdict = check(sound())
    assert (verdict.violations, verdict.exceptions) == ({}, exceptions)
    assert verdict.lane_changes == lane_changes


@pytest.mark.parametrize(("sound", "expected", "doctor"), DOCTORED)
def test_a_doctored_history_is_caught(sound, expected, doctor):
    doctor(history := sound())
    assert expected in check(history).violations


def test_every_check_is_shown_to_fail():
    assert {case.values[1] for case in DOCTORED} == set(CHECKS)


@pytest.mark.parametrize(("gap_made", "violations"), [(50.5, set()), (40, {"repeated"})])
def test_a_synchronous_failover_may_repeat_only_a_request_under_way(gap_made, violations):
    history = plain()
    history.failovers.append(Failover(False, gap_made - 1, gap_made, {"acme": 6}, set()))
    history.gaps["acme"] = [Gap(6, 1001, gap_made)]
    send(history, "all", [LOG[4]], 4, at=55)
    assert set(check(history).violations) == violations


@pytest.mark.parametrize(("back_to", "violations"), [(3, set()), (1, {"reordered"})])
def test_two_lost_tails_in_a_row_go_back_to_the_progress_before_the_first(back_to, violations):
    history = failed_over()
    history.requests = [each for each in history.requests if each.at < 60]
    history.failovers.append(Failover(True, began=65, ended=75, kept={"acme": 3}, missing=set()))
    send(history, "all", [SURVIVORS[2]], 2, at=70)
    send(history, "all", [SURVIVORS[3]], 3, at=72)
    send(history, "all", [SURVIVORS[back_to - 1]], back_to - 1, at=80)
    assert set(check(history).violations) & {"reordered", "repeated"} == violations


def test_an_email_from_a_lost_tail_needs_no_halt():
    history = failed_over()
    history.emails.append(Email("<1>", "halted", 50))
    verdict = check(history)
    assert (verdict.violations, verdict.exceptions["lost halt"]) == ({}, 1)


@pytest.mark.parametrize(
    ("doctor", "record", "evidence", "exception"),
    [
        (go_back, "faults", Fault("freeze", "worker-1", 40.5, 65), "frozen"),
        (go_back, "stalls", Fault("stall", "receiver", 40.5, 65), "timed out"),
        (go_back, "lapses", Fault("lapse", "worker-1", 40, 45), "frozen"),
        (repeat, "faults", Fault("kill", "worker-1", 40, 40), "under way"),
        (repeat, "lapses", Fault("lapse", "worker-1", 42, 42), "under way"),
        (repeat, "stalls", Fault("stall", "receiver", 39, 42), "timed out"),
        (email_twice, "faults", Fault("kill", "worker-1", 32, 32), "email twice"),
        (email_twice, "faults", Fault("lossy", "database", 30, 35), "email twice"),
    ],
)
def test_an_exception_is_granted_only_at_the_time_of_its_evidence(
    doctor, record, evidence, exception
):
    doctor(history := plain())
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
        (repeat, Fault("lanes", "lanes", 39, 44)),
        (email_twice, Fault("mail", "mail", 30, 59)),
    ],
)
def test_other_faults_excuse_nothing(doctor, fault):
    doctor(history := plain())
    assert check(replace(history, faults=[fault])).violations

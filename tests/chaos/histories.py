"""Three small histories that break no guarantee, for the tests of the checks to doctor."""

from collections import Counter

from tests.chaos.history import (
    Draft,
    Email,
    Event,
    Failover,
    Failure,
    Gap,
    History,
    Layout,
    Publish,
    Reader,
    Request,
    System,
)


def log_of(*events):
    """Each event is a position, a stream and a key."""
    sequences, log = Counter(), []
    for position, stream, key in events:
        sequences[stream] += 1
        numbers = sequences[stream], position
        log.append(Event("acme", f"e{position}", stream, "created", key, b"{}", *numbers))
    return log


def request(webhook, events, previous, at, **fields):
    fields = {"attempt": 1, "signed": int(at), "responded": at + 0.1, **fields}
    return Request(webhook, list(events), previous=previous, at=at, **fields)


def acknowledged(events):
    receipts = [(event.sequence, event.position) for event in events]
    return Publish([event.draft for event in events], "acknowledged", receipts)


def draft(id):
    return Draft("acme", id, "user", "created", None, b"{}")


LOG = log_of(*((n, ("person", "user")[n % 2], None) for n in range(1, 7)))


def plain():
    """`all` and `users` share a system, which halts at position 3. `batch` has another."""
    failure = Failure("sys_1", "all", 3, "e3", "HTTP 503")
    return History(
        systems=[
            System("acme", "sys_1", {"all": "*", "users": "USER/creat*"}, False, retries=1),
            System("acme", "sys_2", {"batch": "*", "people": "person"}, True, retries=1),
        ],
        publishes=[
            acknowledged(LOG[:2]),
            Publish([event.draft for event in LOG[2:4]], "unknown"),
            Publish([event.draft for event in LOG[4:]], "acknowledged"),
            Publish([draft("bad")], "refused"),
            Publish([draft("never")], "unknown"),
        ],
        requests=[
            *(request("all", [LOG[n - 1]], n - 1, at=10 * n) for n in (1, 2, 4, 5, 6)),
            request("all", [LOG[2]], 2, at=30, outcome="failed"),
            request("all", [LOG[2]], 2, at=31, outcome="failed", attempt=2),
            request("all", [LOG[2]], 2, at=35),
            *(request("users", [LOG[n - 1]], max(n - 2, 0), at=10 * n) for n in (1, 3, 5)),
            request("batch", LOG[:3], 0, at=10),
            request("people", [LOG[1]], 0, at=11),
            request("batch", LOG[3:], 3, at=20),
            request("people", [LOG[3], LOG[5]], 2, at=21),
        ],
        emails=[Email("<1>", "crm (sys_1) halted at e3 (created)", 32)],
        logs={"acme": list(LOG)},
        failed_attempts=[failure, failure],
        halts=[failure],
    )


# Positions 4 and 5 were lost. The log went on at 1001, with their sequences.
SURVIVORS = log_of(*((n, "user", None) for n in (1, 2, 3, 1001, 1002)))
LOST = log_of(*((n, "user", None) for n in range(1, 6)))[3:]


def failed_over():
    """The replica had events 1 to 3, and the progress through event 2."""
    before, after = SURVIVORS[:3] + LOST, SURVIVORS[2:]
    return History(
        systems=[System("acme", "sys_1", {"all": "*"}, False, retries=1)],
        readers=[Reader("acme", "*", before + SURVIVORS[3:])],
        publishes=[acknowledged(SURVIVORS[:3]), acknowledged(LOST), acknowledged(SURVIVORS[3:])],
        requests=[
            *(request("all", [e], e.position - 1, at=10 * e.position) for e in before),
            *map(request, ["all"] * 3, ([e] for e in after), (2, 3, 1001), (70, 80, 90)),
        ],
        failovers=[Failover(True, began=35, ended=60, kept={"acme": 3}, missing={"e4", "e5"})],
        logs={"acme": list(SURVIVORS)},
        gaps={"acme": [Gap(3, 1001, at=61)]},
    )


# Of 2 and of 3 lanes, `l` is in lanes 0 and 1, `b` in 0 and 0, `c` in 1 and 2, `user` in 1 and 1.
KEYED = log_of(*((n, "user", key) for n, key in enumerate(["l", None, "b", "c", "l", "c", "b"], 1)))


def with_lanes():
    """Two lanes up to position 4, of which lane 1 is ahead, and three lanes above it."""
    # A position, its lane, the previous position of that lane, and the time.
    sent = [(2, 1, 0, 10), (4, 1, 2, 20), (1, 0, 0, 30), (3, 0, 1, 40)]
    sent += [(6, 2, 0, 50), (5, 1, 4, 60), (7, 0, 3, 70)]
    layouts = [Layout(2), Layout(3, asked=25)]
    return History(
        systems=[System("acme", "sys_1", {"all": "*"}, False, 1, layouts)],
        publishes=[acknowledged(KEYED)],
        requests=[request("all", [KEYED[n - 1]], p, at, lane=lane) for n, lane, p, at in sent],
        logs={"acme": list(KEYED)},
    )

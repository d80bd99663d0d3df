"""Checks a history against the guarantees. An exception to one is granted only on evidence."""

from tests.chaos.checks.consumers import check_consumers
from tests.chaos.checks.failures import check_emails, check_retries
from tests.chaos.checks.index import Index
from tests.chaos.checks.lanes import check_lanes
from tests.chaos.checks.log import check_log
from tests.chaos.checks.order import check_order
from tests.chaos.checks.verdict import Verdict


def check(history):
    verdict, index = Verdict(), Index(history)
    check_log(history, index, verdict)
    for system in history.systems:
        check_order(history, index, system, verdict)
        check_lanes(index, system, verdict)
    check_consumers(history, index, verdict)
    check_retries(history, verdict)
    check_emails(history, verdict)
    for surprise in history.surprises:
        verdict.add("surprise", surprise)
    return verdict

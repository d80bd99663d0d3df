import pytest

from tests.chaos.checks import check
from tests.chaos.faults import KINDS, plan
from tests.chaos.history import History
from tests.chaos.replicated import Replicated
from tests.chaos.run import run


def test_a_seed_decides_the_faults():
    assert plan(1, 50, ["postgres"]) == plan(1, 50, ["postgres"]) != plan(2, 50, ["postgres"])


@pytest.mark.timeout(600)  # Long enough for a stuck run to give up and say what is missing.
async def test_the_guarantees_hold_under_every_kind_of_fault(tmp_path):
    history = History()
    database = Replicated(tmp_path / "database", history)
    await run(tmp_path, history, database, seed=7, events=5000, faults=20)

    assert {name: found[:5] for name, found in check(history).violations.items()} == {}
    assert {fault.kind for fault in history.faults} == {*KINDS, *database.faults}
    assert [len(log) > 500 for log in history.logs.values()] == [True] * 3
    assert all(history.gaps.values())
    assert any(request.lane for request in history.requests)
    assert any(request.outcome != "accepted" for request in history.requests)
    assert {"acknowledged", "refused", "unknown"} == {each.outcome for each in history.publishes}

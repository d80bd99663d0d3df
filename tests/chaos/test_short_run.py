import pytest

from tests.chaos.checker import check
from tests.chaos.faults import KINDS, plan
from tests.chaos.run import run


def test_a_seed_decides_the_faults():
    assert plan(1, 50) == plan(1, 50) != plan(2, 50)


@pytest.mark.timeout(600)  # Long enough for a stuck run to give up and say what is missing.
async def test_the_guarantees_hold_under_every_kind_of_fault(tmp_path):
    history = await run(tmp_path, seed=7, events=3000, faults=15)

    assert {name: found[:5] for name, found in check(history).violations.items()} == {}
    assert {fault.kind for fault in history.faults} >= set(KINDS)
    assert len(history.log) >= 3000
    assert history.halts
    assert {"acknowledged", "refused", "unknown"} == {each.outcome for each in history.publishes}

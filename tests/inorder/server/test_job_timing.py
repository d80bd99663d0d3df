"""When periodic jobs run."""

import asyncio

from base.errors import Unavailable
from base.health import Health
from inorder.server.jobs import Jobs
from tests.support.waiting import until


async def test_a_job_runs_at_once_repeats_after_a_failure_and_can_be_woken():
    health, often, seldom, gate = Health(), [], [], asyncio.Event()

    async def failing():
        often.append(1)
        raise Unavailable("down")

    async def slow():
        seldom.append(1)
        await gate.wait()

    jobs = Jobs(health)
    jobs.every(0.01, "often", failing)
    jobs.every(3600, "seldom", slow)
    jobs.start()
    await until(lambda: seldom)
    for _ in range(3):
        jobs.run_now("seldom")
    await until(lambda: len(often) > 3)
    assert (seldom, health.problems()) == ([1], ["often is failing"])
    gate.set()
    await until(lambda: len(seldom) == 2)
    jobs.stop()
    await health.stop()
    assert len(seldom) == 2

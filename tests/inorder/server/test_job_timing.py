"""A step of the node's clock does not pause periodic jobs."""

from datetime import datetime, timedelta

import pytest

from base.health import Health
from inorder.server import jobs
from tests.support.waiting import until


@pytest.mark.parametrize("days", [-365, 365])
async def test_jobs_keep_running_after_a_step_of_the_clock(monkeypatch, stack, days):
    class Stepped(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + timedelta(days=days)

    async def job():
        runs.append(1)

    monkeypatch.setattr(jobs, "_WATCH_SECONDS", 0.01)
    health, runs = Health(), []
    stack.push_async_callback(health.stop)
    periodic = jobs.Jobs(health)
    periodic.every(0.01, "job", job)
    periodic.start()
    stack.callback(periodic.stop)
    await until(lambda: runs)

    for module in ("apscheduler.schedulers.base", "inorder.server.jobs"):
        monkeypatch.setattr(f"{module}.datetime", Stepped)
    runs.clear()
    await until(lambda: len(runs) > 3)
    assert health.problems() == []

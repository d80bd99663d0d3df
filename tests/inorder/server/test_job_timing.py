"""When periodic jobs run."""

import asyncio
from datetime import datetime, timedelta

import pytest

from base.errors import Unavailable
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


async def test_a_failure_is_retried_long_before_the_next_period(stack):
    health, runs = Health(), {"job": 0, "loop": 0}

    async def fail_once(name):
        runs[name] += 1
        if runs[name] == 1:
            raise Unavailable("The database is down.")

    stack.push_async_callback(health.stop)
    health.repeat("loop", lambda: fail_once("loop"), lambda: asyncio.sleep(3600))
    periodic = jobs.Jobs(health)
    periodic.every(3600, "job", lambda: fail_once("job"))
    periodic.start()
    stack.callback(periodic.stop)
    await until(lambda: runs == {"job": 2, "loop": 2})
    assert health.problems() == []

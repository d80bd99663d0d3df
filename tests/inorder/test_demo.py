import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from inorder.demo.checker import Record, violations
from tests.support.client import Api
from tests.support.nodes import INORDER, environment
from tests.support.waiting import until

# The real demo, but its receiver returns 200 to one event and then forgets it.
FORGETFUL = """
from inorder.cli.main import main
from inorder.demo.story import Story
record = Story._on_request
Story._on_request = lambda self, event, *rest: event.position == 40 or record(self, event, *rest)
main()
"""
# The real demo, but it never gets past the halt, so that no signal can come too late.
ENDLESS = """
import asyncio
from inorder.cli.main import main
from inorder.demo.story import Story
Story._alert = lambda self: asyncio.Event().wait()
main()
"""


class Demo:
    def __init__(self, log, temporary, command):
        self.log, self.temporary = log, temporary
        # Settings that would break the demo if it read them.
        env = environment(database_url="nonsense", smtp_url="nonsense", role="worker")
        with log.open("w") as file:
            self.popen = subprocess.Popen(
                command, env=env | {"TMPDIR": temporary}, stdout=file, stderr=file
            )

    async def says(self, pattern):
        return await until(lambda: re.search(pattern, self.log.read_text()), self.log.read_text, 90)

    async def ends(self):
        await until(lambda: self.popen.poll() is not None, self.log.read_text, 120)
        assert "Traceback" not in self.log.read_text()
        assert not list(Path(self.temporary).iterdir())
        return self.popen.returncode

    async def interrupt(self, number):
        children = psutil.Process(self.popen.pid).children(recursive=True)
        assert children
        self.popen.send_signal(number)
        code = await self.ends()
        await until(lambda: not any(child.is_running() for child in children), "PostgreSQL to end")
        return code


@pytest.fixture
def demo(tmp_path):
    started = []
    with tempfile.TemporaryDirectory() as temporary:
        os.chmod(temporary, 0o755)  # As root, the database runs as another user.

        def start(*flags, command=INORDER):
            started.append(Demo(tmp_path / "log", temporary, [*command, "demo", *flags]))
            return started[-1]

        yield start
        for each in started:
            each.popen.terminate()
            each.popen.wait(60)


async def test_it_runs_every_step_and_leaves_nothing_behind(demo):
    run = demo()
    assert await run.ends() == 0
    steps = (
        r"#1 +organisation .* 200.*503 \(attempt 4\).*halted after 4 attempts"
        r".*Subject: \[Inorder\] crm has halted.*203 events pending.*/start"
        r".*running at position 208.*all 208 events arrived once"
    )
    assert re.search(steps, run.log.read_text(), re.DOTALL), run.log.read_text()


async def test_it_fails_when_an_event_is_lost(demo):
    run = demo(command=[sys.executable, "-c", FORGETFUL])
    assert await run.ends() != 0
    assert "1 lost, the first at position 40" in run.log.read_text()
    assert "Checked:" not in run.log.read_text()


async def test_ctrl_c_in_the_middle_cleans_up(demo):
    run = demo(command=[sys.executable, "-c", ENDLESS])
    await run.says("receiver goes down")
    assert await run.interrupt(signal.SIGINT) == 130


async def test_it_stays_with_live_traffic_until_sigterm(demo, session):
    run = demo("--stay")
    url, key = (await run.says(r"Console +(\S+)/\s+API key +(\S+)\n")).groups()
    await run.says("billing has halted")
    api = Api(session, url, key)
    states = {system["name"]: system["state"] for system in await api.listed("/api/systems")}
    assert (states["crm"], states["billing"]) == ("running", "halted")
    await run.says("can email a sign-in link")
    assert (await api.get("/api/events?after=208&wait=30"))["data"]
    assert await run.interrupt(signal.SIGTERM) == 0


ONE, TWO, THREE = (Record(n, f"evt_{n}", b"{}") for n in (1, 2, 3))


@pytest.mark.parametrize(
    ("arrived", "found"),
    [
        ([ONE, TWO, THREE], []),
        ([], ["3 lost, the first at position 1"]),
        ([ONE, TWO], ["1 lost, the first at position 3"]),
        ([ONE, THREE, TWO], ["1 out of order, the first at position 2"]),
        ([ONE, TWO, TWO, THREE], ["1 repeated, the first at position 2"]),
        ([ONE, TWO._replace(data=b"{ }"), THREE], ["1 changed, the first at position 2"]),
        ([ONE, TWO, THREE, Record(4, "x", b"1")], ["1 never published, the first at position 4"]),
    ],
)
def test_the_checker_names_each_kind_of_violation(arrived, found):
    assert violations([ONE, TWO, THREE], arrived) == found

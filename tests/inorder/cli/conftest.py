import asyncio
import json
import signal
import subprocess
import sys
from dataclasses import dataclass

import pytest

from inorder.cli.main import main
from tests.inorder.cli.commands import Command
from tests.support.nodes import INORDER


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty working folder, and no settings."""
    folder = tmp_path / "home"
    folder.mkdir()
    # The search for a data folder must end here, and not at a developer's own.
    (tmp_path / ".inorder").mkdir(mode=0o700)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("COLUMNS", "100")
    return folder


@pytest.fixture
def run(home, monkeypatch, capsys):
    """`await run(*words, code=0)` runs a command in this process, which is quick."""

    def exit_code():
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code

    async def run(*words, code=0):
        capsys.readouterr()
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["inorder", *map(str, words)])
            patch.setattr(signal, "signal", lambda *_: None)  # Only the main thread may.
            result = Result(await asyncio.to_thread(exit_code), *capsys.readouterr())
        assert result.code == code, result
        return result

    return run


@pytest.fixture
def cli(api, run, monkeypatch):
    """`run`, with the settings for a node."""
    monkeypatch.setenv("INORDER_URL", api.url)
    monkeypatch.setenv("INORDER_API_KEY", api.key)
    return run


@pytest.fixture
async def spawn(home, tmp_path):
    """`spawn(*words)` starts a command as a real process."""
    commands = []

    def spawn(*words, stdin=subprocess.DEVNULL, **streams):
        commands.append(Command([*INORDER, *map(str, words)], tmp_path, stdin=stdin, **streams))
        return commands[-1]

    yield spawn
    for command in commands:
        command.close()

"""Builds the Node client and installs its package into an application, once for a test run."""

import fcntl
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def node_application(tmp_path_factory):
    """Returns a folder with the client, the examples and their packages, and the test programs."""
    if not (shutil.which("node") and shutil.which("npm")):
        pytest.skip("Node and npm are not installed")
    if int(subprocess.check_output(["node", "-p", "parseInt(process.versions.node)"])) < 20:
        pytest.skip("The Node client needs Node 20 or later")
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "node"
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "ready").exists():
            shutil.rmtree(folder, ignore_errors=True)
            _build(folder / "source", folder / "application")
            (folder / "ready").touch()
    return folder / "application"


def _build(source, application):
    ignored = shutil.ignore_patterns("node_modules", "dist", "*.tgz")
    shutil.copytree(ROOT / "clients/node", source, ignore=ignored)
    _download(source)
    _npm(source, "pack")
    [package] = source.glob("*.tgz")

    application.mkdir()
    (application / "package.json").write_text("{}")
    _npm(application, "install", "--offline", package)
    installed = [path.name for path in (application / "node_modules").glob("[!.]*")]
    assert installed == ["inorder-client"], "The package must install alone."

    wanted = json.loads((ROOT / "examples/package.json").read_text())["dependencies"]
    del wanted["inorder-client"]
    _download(application, *(f"{name}@{version}" for name, version in wanted.items()))
    for program in (*ROOT.glob("examples/*.mjs"), *Path(__file__).parent.glob("*.mjs")):
        shutil.copy(program, application)


def _download(folder, *packages):
    try:
        _npm(folder, "install", "--prefer-offline", "--fetch-retries=1", *packages)
    except AssertionError as error:
        pytest.skip(f"npm could not download packages: {error}")


def _npm(folder, *arguments):
    command = ["npm", *arguments, "--no-audit", "--no-fund", "--no-update-notifier"]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stdout + result.stderr

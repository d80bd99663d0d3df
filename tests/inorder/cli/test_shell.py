"""What all commands share: finding the server, exit codes, and the terminal."""

import os
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import typer.main
from aiohttp import web

from inorder.cli.main import app
from inorder.server.data_dir import API_KEY, URL, DataDir
from tests.inorder.cli.commands import Terminal, lines
from tests.support import commands
from tests.support.nodes import INORDER, free_port
from tests.support.waiting import until

HOSTILE = "[red]a\x1b]0;title\x07\x9b2J\r\nb\u202e"


async def test_the_local_key_is_found_and_goes_to_its_own_server_only(
    run, api, receiver, home, monkeypatch
):
    assert "INORDER_API_KEY" in (await run("systems", "list", code=4)).err
    data = DataDir(home / ".inorder")
    data.write(URL, api.url)
    data.write(API_KEY, api.key)
    (home / "below").mkdir()
    monkeypatch.chdir(home / "below")
    await run("systems", "list")
    await run("systems", "list", "--server", api.url + "/")

    monkeypatch.setenv("INORDER_URL", receiver.url)
    assert f"use {api.url}" in (await run("systems", "list", code=4)).err
    assert receiver.requests == []

    monkeypatch.delenv("INORDER_URL")
    monkeypatch.setenv("INORDER_DATA_DIR", str(data.path.rename(home / "elsewhere")))
    await run("systems", "list")


async def test_servers_and_settings_that_are_wrong(cli, receiver, monkeypatch):
    closed = f"http://127.0.0.1:{free_port()}"
    assert closed in (await cli("systems", "list", "--server", closed, code=5)).err
    receiver.respond = lambda _: web.Response(status=307, headers={"Location": "/elsewhere"})
    assert (
        "not from Inorder" in (await cli("tenants", "list", "--server", receiver.url, code=1)).err
    )
    assert len(receiver.requests) == 1
    for url in (closed.removeprefix("http://"), closed.replace("//", "//a:hunter2@"), closed + "x"):
        assert "hunter2" not in (await cli("systems", "list", "--server", url, code=2)).err
    await cli("systems", "list", "--tenant", "a\r\nX: 1", code=2)
    monkeypatch.setenv("INORDER_API_KEY", "wrong")
    await cli("systems", "list", code=4)
    monkeypatch.setenv("INORDER_API_KEY", "hunter2\nmore")
    assert "hunter2" not in (await cli("systems", "list", code=2)).err


async def test_an_empty_flag_does_not_select_the_default(cli, api):
    await api.system()
    for words in (
        ["systems", "delete", "crm", "--yes", "--tenant", ""],
        ["--tenant", "", "systems", "delete", "crm", "--yes"],
        ["systems", "delete", "crm", "--yes", "--server", ""],
        ["listen", "--forward", ""],
    ):
        assert "It is empty" in (await cli(*words, code=2)).err
    assert len(await api.listed("/api/systems")) == 1


async def test_a_command_to_paste_names_the_server_that_a_flag_named(cli, api):
    assert "--server" not in (await cli("systems", "list")).err
    assert f"--server {api.url}" in (await cli("systems", "list", "--server", api.url)).err


async def test_a_huge_count_means_all(cli, api, home):
    await api.system()
    await api.publish()
    (home / "a.jsonl").write_text(lines([1]))
    huge = 10**30
    assert "created" in (await cli("systems", "history", "crm", "-n", huge)).out
    assert "#1" in (await cli("tail", "--no-follow", "-n", huge, "--count", huge)).out
    assert (await cli("publish", "-f", "a.jsonl", "--skip", huge, "--json")).json["skipped"] == 1


async def test_a_working_folder_that_is_gone(cli, home):
    home.rmdir()
    await cli("systems", "list")


async def test_a_closed_input(cli):
    done = await commands.run("sh", "-c", '"$@" <&-', "sh", *INORDER, "publish", "--file", "-")
    assert done.returncode == 2 and "Cannot read standard input" in done.stderr


async def test_a_closed_output(cli, api):
    words = ("publish", "user", "created", "{}", "--json")
    done = await commands.run("sh", "-c", '"$@" >&-', "sh", *INORDER, *words)
    assert (done.returncode, done.stderr) == (0, "")
    assert len((await api.get("/api/events"))["data"]) == 1


@pytest.mark.parametrize("name", ["tail", "listen"])
async def test_output_that_cannot_be_written(cli, api, spawn, monkeypatch, name):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    await api.publish()
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing) as nobody_reads, open(os.devnull) as read_only:
        left = spawn(name, "--from", "beginning", stdout=nobody_reads)
        refused = spawn(name, "--from", "beginning", stdout=read_only)
    assert (await left.ends(), await refused.ends()) == (0, 1)
    assert "inorder: Cannot write to standard output" in refused.err
    assert "Error" not in left.err + refused.err
    assert await api.listed("/api/systems") == []


async def test_users_text_cannot_control_the_terminal(cli, api, receiver):
    receiver.respond = lambda _: web.Response(status=400, text=HOSTILE)
    system = await api.system(receiver.url, name=HOSTILE, webhook={"description": HOSTILE})
    await api.post("/api/keys", {"name": HOSTILE, "scopes": ["read"]})
    await api.publish(data=HOSTILE, key=HOSTILE)
    await system.halted()
    for words, code in (
        (["systems", "list"], 0),
        (["systems", "list", "--json"], 0),
        (["systems", "status", system.id], 0),
        (["systems", "attempts", system.id], 0),
        (["systems", "start", system.id, "--wait"], 1),
        (["webhooks", "test", system.id], 1),
        (["systems", "attempt", system.id], 0),
        (["webhooks", "get", system.id], 0),
        (["events", "list"], 0),
        (["events", "get", "--position", 1], 0),
        (["keys", "list"], 0),
        (["tail", "--no-follow"], 0),
    ):
        result = await cli(*words, code=code)
        assert "[red]a" in result.out + result.err, words
        assert not re.search("[\x1b\x07\x9b\r\u202e]", result.out + result.err), words
    assert (await cli("systems", "list", "--json")).json[0]["name"] == HOSTILE


async def test_exact_output_is_escaped_for_a_real_terminal(cli, api, spawn):
    await api.post("/api/events", data='{"stream":"s","type":"t","data":"\x9b2J"}'.encode())
    await api.system(name=HOSTILE)
    for words in (["tail", "--json", "--no-follow"], ["export"]):
        with Terminal() as terminal:
            assert await spawn(*words, stdout=terminal.slave).ends() == 0
            await until(lambda: "\\u009b2J" in terminal.text)
            assert not re.search("[\x1b\x9b]", terminal.text)


async def test_completion_offers_systems_as_plain_words(cli, api, spawn, monkeypatch):
    await api.system(name="crm")
    odd = await api.system(name="$(date) `date`")
    monkeypatch.setenv("_INORDER_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", "inorder systems start ")
    monkeypatch.setenv("COMP_CWORD", "3")
    command = spawn()
    assert await command.ends() == 0
    assert command.out.split() == ["crm", odd.id]


async def test_version(run):
    assert (await run("--version")).out == f"inorder {version('inorder')}\n"


def test_help_loads_no_heavy_library():
    words = [sys.executable, "-X", "importtime", "-m", "inorder", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    loaded = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "listen" in done.stdout and "typer" in loaded
    assert not loaded & {"aiohttp", "asyncpg", "msgspec", "pydantic", "rich", "sqlalchemy", "ssl"}


def test_the_manual_names_every_command():
    manual = (Path(__file__).parents[3] / "docs/reference/cli.md").read_text()
    for name, command in typer.main.get_command(app).commands.items():
        inner = [n for n, each in getattr(command, "commands", {}).items() if not each.hidden]
        for words in [f"{name} {each}" for each in inner] or [name]:
            assert re.search(f"(`|inorder ){words}\\b", manual), words


async def test_help_is_a_command_at_every_level(run):
    for words, same in (
        ("help", "--help"),
        ("help publish", "publish --help"),
        ("help systems start", "systems start --help"),
        ("systems help", "systems --help"),
        ("--tenant acme systems help start", "systems start --help"),
    ):
        assert (await run(*words.split())).out == (await run(*same.split())).out != ""


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("status crm", "'inorder systems status'?"),
        ("help status", "'inorder systems status'?"),
        ("statsu crm", "'inorder systems status'?"),
        ("system list", "'inorder systems'?"),
        ("systems strat crm", "'inorder systems start'?"),
        ("list", "'inorder systems list' or 'inorder webhooks list' or"),
    ],
)
async def test_an_unknown_command_gets_a_suggestion(run, typed, meant):
    assert f"Did you mean {meant}" in (await run(*typed.split(), code=2)).err

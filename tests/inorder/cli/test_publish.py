import re
import signal
import sqlite3
import subprocess
from contextlib import closing
from functools import partial

import pytest
from aiohttp import web

from tests.inorder.cli.commands import Terminal, lines, link_to, logged
from tests.support.nodes import free_port
from tests.support.waiting import until

EXACT = '{"b":1,  "a":1.10,\n"n":90071992547409931,"t":"\\u0000é😀"}'


@pytest.fixture
def file(home):
    return home / "events.jsonl"


@pytest.fixture
async def link(api, cli, monkeypatch):
    async with link_to(api) as link:
        monkeypatch.setenv("INORDER_URL", link.url)
        yield link


async def interrupted(spawn, link, file, how):
    """The second batch is committed, and the command never hears of it."""
    file.write_text(lines(range(2500)))
    link.lose = 2
    command = spawn("publish", "--file", file)
    await until(lambda: link.lost)
    await command.ends(how)
    return command


async def a_week_passes(sql, tmp_path):
    await sql.execute("DELETE FROM inorder.idempotency")
    with closing(sqlite3.connect(tmp_path / "state/inorder/publish.db")) as db, db:
        db.execute("UPDATE runs SET unsure_since = unsure_since - 7 * 86400")


async def test_one_event(cli, api):
    flags = ["--id", "a/1", "--key", "ada", "--attribute", "via=a=b"]
    flags += ["--timestamp", "2026-01-02 04:04", "--timezone", "Europe/Paris"]
    assert "position 1" in (await cli("publish", "User", "made", EXACT, *flags)).out
    again = await cli("publish", "user", "made", EXACT, "--id", "a/1", "--json")
    assert (again.json["duplicate"], again.json["position"]) == (True, 1)
    reply = await api.send("GET", "/api/events")
    [event] = reply.json["data"]
    assert EXACT.encode() in reply.body
    assert (event["key"], event["attributes"]) == ("ada", {"via": "a=b"})
    assert event["timestamp"] == "2026-01-02T03:04:00Z"
    await cli("publish", "user", "made", "2", "--id", "a/1", code=6)


async def test_bad_arguments_publish_nothing(cli, api):
    for words, cause in (
        (["s", "t", "{a: 1}"], "single quotes"),
        (["s", "t", '1, "id": "smuggled"'], "not valid JSON"),
        (["s", "t\udcff", "1"], "UTF-8"),
        (["s", "t"], "DATA"),
        (["s", "t", "1", "--attribute", "a=1", "--attribute", "a=2"], "'a' two values"),
        (["s", "t", "1", "--resume"], "--file"),
        (["s", "--file", "x"], "its own stream"),
        (["--file", "missing.json"], "Cannot read missing.json"),
        (["--file", "."], "Cannot read ."),
    ):
        assert cause in (await cli("publish", *words, code=2)).err
    assert await logged(api) == []


async def test_a_file_keeps_its_bytes_and_can_be_published_again_on_purpose(cli, api, file):
    file.write_text(f'{{"stream": "s", "type": "t", "data": {EXACT}}}\n' + lines([1, 1]))
    assert "Found 3 events" in (await cli("publish", "-f", file, "--dry-run")).out
    assert (await cli("publish", "-f", file)).out == "Published 3 events, at positions 1 to 3.\n"
    assert (await cli("publish", "-f", file, "--resume", "--json")).json["published"] == 0
    assert (await cli("publish", "-f", file, "--json")).json["lastPosition"] == 6
    assert (await api.send("GET", "/api/events")).body.count(EXACT.encode()) == 2


async def test_the_bar_counts_what_is_published(link, spawn, file, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    file.write_text(lines(range(2500)))
    link.lose = 2
    with Terminal() as terminal:
        spawn("publish", "--file", file, stderr=terminal.slave)
        await until(lambda: re.search("Publishing.* 40%.*1,000 events", terminal.text))


async def test_an_empty_file_gets_a_note(cli, file):
    file.write_text("\ufeff\r\n")
    assert "no events" in (await cli("publish", "-f", file)).err


async def test_an_error_in_a_file_publishes_nothing_and_all_are_listed(cli, api, file):
    file.write_text(lines(range(1500)) + '{"stream": "s"}\n' + lines([1]) + '{"type": 1}\n')
    result = await cli("publish", "-f", file, code=2)
    assert "line 1501" in result.err and "line 1503" in result.err
    assert (result.out, await logged(api)) == ("Published 0 events.\n", [])
    file.write_text(lines(range(3)))
    await cli("publish", "-f", file, "--resume")
    assert await logged(api) == [0, 1, 2]


async def test_a_record_that_the_server_refuses_is_found_fixed_and_resumed(cli, api, file):
    await api.call("PUT", "/api/event-types/s/t", {"schema": {"type": "integer"}})
    file.write_text(lines([*range(1234), "text", *range(1235, 1300)]))
    result = await cli("publish", "-f", file, "--json", code=2)
    assert "line 1235: `data`" in result.err and "schema" in result.err
    assert [result.json[each] for each in ("published", "lastLine", "inDoubt")] == [1234, 1234, 0]
    assert await logged(api) == list(range(1234))

    file.write_text(lines(range(1, 1300)))
    assert "does not begin with" in (await cli("publish", "-f", file, "--resume", code=6)).err
    file.write_bytes(lines(range(1300)).replace("\n", "\r\n").replace(" ", "").encode("utf-16"))
    await cli("publish", "-f", file.rename(file.with_name("moved.jsonl")), "--resume")
    assert await logged(api) == list(range(1300))


async def test_batches_shrink_to_a_servers_lower_limits(node, cli, api, file):
    small = await node(max_request_events=40, max_request_bytes=2000)
    file.write_text(lines([*range(200), "x" * 900_000]))
    result = await cli("publish", "-f", file, "--server", small.url, code=2)
    assert "line 201" in result.err and "over the limit" in result.err
    assert await logged(api) == list(range(200))


async def test_resume_a_week_after_a_kill_in_mid_request(
    cli, api, sql, link, spawn, file, tmp_path
):
    await interrupted(spawn, link, file, signal.SIGKILL)
    await a_week_passes(sql, tmp_path)
    tally = (await cli("publish", "-f", file, "--resume", "--json")).json
    assert [tally[each] for each in ("skipped", "duplicates", "published")] == [1000, 1000, 500]
    assert await logged(api) == list(range(2500))


async def test_an_interruption_says_what_is_in_doubt(cli, api, link, spawn, file):
    command = await interrupted(spawn, link, file, signal.SIGTERM)
    assert command.popen.returncode == 130
    assert "Published 1,000 events" in command.out and "the next 1,000 records" in command.out
    # The same server by another name.
    await cli("publish", "-f", file, "--resume", "--server", api.url)
    assert await logged(api) == list(range(2500))


async def test_resume_stops_when_retention_has_removed_the_proof(
    cli, api, sql, link, spawn, file, tmp_path
):
    await interrupted(spawn, link, file, signal.SIGKILL)
    await a_week_passes(sql, tmp_path)
    await sql.execute("UPDATE inorder.tenants SET pruned = 2000")
    assert "--skip" in (await cli("publish", "-f", file, "--resume", code=6)).err
    await cli("publish", "-f", file, "--resume", "--skip", 2000)
    assert await logged(api) == list(range(2000, 2500))


async def test_resume_does_not_guess_when_the_key_cannot_look(
    cli, api, sql, link, spawn, file, tmp_path, monkeypatch
):
    monkeypatch.setenv("INORDER_API_KEY", (await api.new_key("publish")).key)
    await interrupted(spawn, link, file, signal.SIGKILL)
    await a_week_passes(sql, tmp_path)
    assert "add --skip 1000" in (await cli("publish", "-f", file, "--resume", code=6)).err
    assert link.posts == 2
    await cli("publish", "-f", file, "--resume", "--skip", 1000)
    assert await logged(api) == list(range(2500))


async def test_a_resume_that_ends_among_the_doubtful_records_keeps_the_doubt(
    cli, api, sql, link, spawn, file, tmp_path
):
    await interrupted(spawn, link, file, signal.SIGKILL)
    await a_week_passes(sql, tmp_path)
    file.write_text(lines(range(1500)))
    assert (await cli("publish", "-f", file, "--resume", "--json")).json["duplicates"] == 500
    await sql.execute("UPDATE inorder.tenants SET pruned = 2000")
    await cli("publish", "-f", file, "--resume")  # With nothing to send, nothing is at risk.
    file.write_text(lines(range(2500)))
    assert "first 1,500" in (await cli("publish", "-f", file, "--resume", code=6)).err


async def test_a_request_whose_response_is_lost_is_sent_again(cli, api, link, file):
    file.write_text(lines(range(1200)))
    link.lose, link.hang = 1, False
    await cli("publish", "-f", file)
    assert link.posts == 3
    assert await logged(api) == list(range(1200))


async def test_progress_on_one_tenant_does_not_count_for_another(cli, api, file):
    await api.post("/api/tenants", {"id": "acme"})
    file.write_text(lines(range(3)))
    await cli("publish", "-f", file)
    await cli("publish", "-f", file, "--resume", "--tenant", "acme")
    assert await logged(api.using(tenant="acme")) == [0, 1, 2]


async def test_resume_needs_an_earlier_run_even_one_that_reached_nothing(cli, api, file):
    file.write_text(lines(range(3)))
    assert "No earlier run" in (await cli("publish", "-f", file, "--resume", code=3)).err
    await cli("publish", "-f", file, "--server", f"http://127.0.0.1:{free_port()}", code=5)
    await cli("publish", "-f", file, "--resume")
    assert await logged(api) == [0, 1, 2]


async def test_without_a_place_for_progress_it_still_publishes(cli, api, file, monkeypatch):
    file.write_text(lines([1]))
    monkeypatch.setenv("XDG_STATE_HOME", str(file))
    assert "cannot be resumed" in (await cli("publish", "-f", file)).err
    assert "XDG_STATE_HOME" in (await cli("publish", "-f", file, "--resume", code=1)).err
    assert await logged(api) == [1]


async def test_a_pipe_is_published_as_it_comes_and_can_be_resumed(cli, api, spawn):
    command = spawn("publish", "--file", "-", stdin=subprocess.PIPE, bufsize=0)
    command.popen.stdin.write(lines([0, 1]).encode())
    await until(lambda: logged(api))
    command.popen.stdin.write(lines([2]).encode() + b"oops\n")
    assert await command.ends() == 2
    assert "standard input, line 4" in command.err and "Published 3 events" in command.out

    command = spawn("publish", "--file", "-", "--resume", stdin=subprocess.PIPE)
    command.popen.stdin.write(lines(range(5)).encode())
    command.popen.stdin.close()
    assert await command.ends() == 0
    assert await logged(api) == list(range(5))


async def test_a_pipe_that_never_pauses_is_published_as_it_comes(cli, api, spawn):
    command = spawn("publish", "--file", "-", stdin=subprocess.PIPE, bufsize=0)

    async def trickled_in(number):
        command.popen.stdin.write(b"\n")  # It fills no batch, and leaves no long gap.
        return number in await logged(api)

    for number in (1, 2):
        command.popen.stdin.write(lines([number]).encode())
        await until(partial(trickled_in, number))


async def test_a_rate_limit_slows_a_file_down_and_loses_nothing(cli, api, link, file):
    await cli("tenants", "update", "default", "--events-per-second", 700, "--server", api.url)
    file.write_text(lines(range(2100)))
    result = await cli("publish", "-f", file)
    assert result.err.count("continuing at the rate that is allowed") == 1
    assert await logged(api) == list(range(2100))
    # It waits as long as Retry-After says, instead of polling.
    assert link.posts <= 8


async def test_a_retry_after_that_is_too_long_ends_the_command(cli, receiver):
    receiver.respond = lambda _: web.Response(status=429, headers={"Retry-After": "3600"})
    assert "429" in (await cli("publish", "s", "t", "1", "--server", receiver.url, code=7)).err
    assert len(receiver.requests) == 1

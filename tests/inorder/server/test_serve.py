"""Starting and stopping `inorder serve`."""

import json
import os
import re
import signal
import stat
from pathlib import Path

import psutil
import pytest

from base.errors import StartupError
from inorder.server.data_dir import DataDir
from inorder.server.settings import load_settings
from tests.support.client import API_KEY, SECRET_KEY
from tests.support.commands import inorder, one_line, run
from tests.support.nodes import INORDER, environment, free_port
from tests.support.postgres import connect
from tests.support.waiting import until

EMBEDDED = {"database_url": None, "secret_key": None}


def postmaster(folder):
    return psutil.Process(int((folder / "postgres/postmaster.pid").read_text().split()[0]))


async def test_the_embedded_database_survives_every_way_of_stopping(serve, receiver, tmp_path):
    private = tmp_path / "a private, odd folder"
    private.mkdir(mode=0o700)
    data = private / "data"
    process = await serve("--data-dir", str(data), api_key=None, **EMBEDDED)
    key = re.search(r'INORDER_API_KEY="(ino_\w+)"', process.output)[1]
    await process.api.using(key).system(receiver.url)
    assert "Another Inorder" in one_line(
        await inorder(tmp_path, "serve", "--port", "0", data_dir=data)
    )

    for count, how in enumerate((signal.SIGKILL, signal.SIGINT, signal.SIGTERM), 1):
        database = postmaster(data)
        assert (await process.api.using(key).publish())[0]["position"] == count
        await until(lambda count=count: count in receiver.sent())
        code = await process.stop(how)
        if how != signal.SIGKILL:
            assert (code, database.is_running()) == (0, False)
            assert "Traceback" not in process.output and "ERROR" not in process.output
        await process.start()
        assert key not in process.output, "a log gets the key at the first start only"
    assert len((await process.api.using(key).get("/api/events"))["data"]) == 3
    modes = {path: stat.S_IMODE(path.stat().st_mode) for path in (private, data, data / "api-key")}
    assert list(modes.values()) == [0o700, 0o700, 0o600]


async def test_it_stops_cleanly_when_started_without_input_and_output(serve, receiver):
    process = await serve(command=["sh", "-c", 'exec "$@" <&- >&-', "sh", *INORDER])
    system = await process.api.system(receiver.url)
    await process.api.publish()
    await system.caught_up()
    assert await process.stop() == 0


async def test_the_embedded_database_is_private_and_comes_back_if_it_dies(serve, tmp_path):
    process = await serve(**EMBEDDED)
    url = (await inorder(tmp_path, "database-url")).stdout.strip()
    async with connect(url) as connection:
        assert await connection.fetchval("SHOW listen_addresses") == ""
        assert await connection.fetchval("SHOW fsync") == "on"
        sockets = (await connection.fetchval("SHOW unix_socket_directories")).strip('"')
    assert stat.S_IMODE(os.stat(sockets).st_mode) == 0o700

    await process.api.publish()
    postmaster(tmp_path / ".inorder").kill()
    await until(lambda: "starting it again" in process.output)

    async def published():
        # One 200 from `/readyz` would not do: the dead server's last backend might have given it.
        event = {"stream": "user", "type": "created", "data": {}, "id": "after"}
        reply = await process.api.send("POST", "/api/events", event)
        return reply.status != 503 and reply.json["data"]

    async def ready():
        return (await process.api.send("GET", "/readyz")).status == 200

    assert (await until(published))[0]["position"] == 2
    await until(ready)
    await process.stop()
    assert not os.path.exists(sockets)


async def test_sigterm_lets_a_request_finish_and_records_it(serve, receiver):
    process = await serve()
    gate = receiver.hold()
    system = await process.api.system(receiver.url)
    await process.api.publish(count=2)
    await receiver.wait_for(1)
    process.send_signal(signal.SIGTERM)
    await until(lambda: "Stopping" in process.output)
    gate.set()
    await until(lambda: process.popen.poll() == 0)
    system.api = (await process.start()).api
    await system.caught_up()
    assert receiver.sent() == [1, 2]


async def test_what_cannot_start_says_why_in_one_line(database, databases, receiver, tmp_path):
    good = {"database_url": database, "secret_key": SECRET_KEY, "api_key": API_KEY}
    closed = f"postgresql://ada:private@127.0.0.1:{free_port()}/db"
    (tmp_path / "file").touch()
    async with databases.fresh(migrated=False) as empty:
        for flags, settings, cause in (
            (["--port", receiver.port], {}, f"Port {receiver.port} on 127.0.0.1 is in use"),
            (
                [],
                {"database_url": closed, "database_wait_seconds": 0.5},
                "Cannot reach the database",
            ),
            ([], {"database_url": "postgresql://ada:pri/vate@127.0.0.1/db"}, "percent-encode"),
            ([], {"secret_key": None}, "INORDER_SECRET_KEY is required"),
            (["--allow-network", "lan"], {}, "--allow-network has 'lan'"),
            (["--role", "boss"], {}, "--role"),
            (["--data-dir", "file"], {"database_url": None}, "Cannot use the data folder"),
            (["--no-migrate"], {"database_url": empty}, "inorder migrate"),
        ):
            line = one_line(
                await inorder(tmp_path, "serve", "--port", "0", *flags, **good | settings)
            )
            assert cause in line and "pri" not in line


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("API_KEY", "private"),
        ("SECRET_KEY", "private"),
        ("DATABASE_URL", "mysql://a:private@h/d"),
        ("SMTP_URL", "smtp://a:private@h"),
        ("SMTP_URL", "smtps://a:private/x@h"),
        ("PROXY_URL", "socks5://a:private@h"),
        ("ALERT_URL", "h/private"),
        ("SMTP_HELO", "a\r\nRSET"),
        ("LEASE_SECONDS", "soon"),
        ("LEASE_SECONDS", "nan"),
        ("ALLOW_NETWORKS", "10.0.0.0/8, 10.0.0.0/33"),
        ("PUBLIC_URL", "example.com"),
        ("MAIL_FROM", "a@b\nBcc: c@d"),
        ("LISTEN_PORT", "99999"),
    ],
)
def test_a_bad_setting_is_named_and_a_secret_is_not_quoted(monkeypatch, name, value):
    monkeypatch.setenv(f"INORDER_{name}", value)
    with pytest.raises(StartupError, match=f"^INORDER_{name} ") as error:
        load_settings()
    assert "private" not in str(error.value)


async def test_a_worker_serves_probes_only_and_can_log_json(serve):
    process = await serve("--role", "worker", log_format="json")
    assert await process.api.using(None).get("/healthz") == {"status": "ok"}
    await process.api.refused(404, "GET", "/api/events")
    await process.stop()
    entries = [json.loads(line) for line in process.output.splitlines()]
    assert entries[-1]["level"] == "info" and entries[-1]["message"] == "Stopping"


async def test_a_url_may_hold_options_that_only_libpq_knows(node, database):
    options = "connect_timeout=5&keepalives_idle=9&gssencmode=disable&application_name=mine"
    api = await node(f"{database}{'&' if '?' in database else '?'}{options}")
    assert (await api.publish())[0]["position"] == 1


def test_a_tilde_in_the_data_folder_is_read_as_a_shell_reads_it():
    assert DataDir(Path("~/data")).path == Path.home() / "data"
    assert DataDir(Path("~no-such-user/data")).path == Path.cwd() / "~no-such-user/data"


async def test_the_first_instruction_works_when_loopback_is_not_allowed(serve):
    process = await serve(allow_networks=None)
    first = re.search(r"^  (curl|export|\S+ listen).*\n.*", process.output, re.M)[0]
    result = await run("sh", "-c", first, env=environment(api_key=API_KEY))
    assert json.loads(result.stdout)["data"][0]["position"] == 1
    assert process.output.index("--allow-network 127.0.0.0/8") < process.output.index(" listen\n")


async def test_a_data_folder_of_another_postgresql_is_left_alone(tmp_path):
    cluster = tmp_path / ".inorder/postgres"
    cluster.mkdir(parents=True)
    (cluster / "PG_VERSION").write_text("18\n")
    line = one_line(await inorder(tmp_path, "serve", "--port", "0"))
    assert "PostgreSQL 18" in line and "embeds 16" in line and "inorder restore" in line
    assert [path.name for path in cluster.iterdir()] == ["PG_VERSION"]

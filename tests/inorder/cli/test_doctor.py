import time
from types import SimpleNamespace

import pytest

from inorder.doctor import hazards
from tests.support.client import SECRET_KEY
from tests.support.nodes import free_port, vault
from tests.support.postgres import connect


@pytest.fixture
def doctor(run, monkeypatch):
    async def doctor(*flags, code=1, **settings):
        """For each check, all that was said of it."""
        with monkeypatch.context() as patch:
            for name, value in settings.items():
                patch.setenv(f"INORDER_{name.upper()}", value)
            result = await run("doctor", "--json", *flags, code=code)
        assert "hunter2" not in result.out + result.err
        said = {}
        for each in result.json:
            line = "{result}: {detail} {mend}\n".format(**each)
            said[each["check"]] = said.get(each["check"], "") + line
        return said

    return doctor


async def test_a_healthy_embedded_server_running_or_not(serve, doctor, mail, spawn):
    server = await serve(database_url=None, secret_key=None)
    said = await doctor("--send-to", "ada@example.com", smtp_url=mail.url, code=0)
    assert list(said) == ["settings", "database", "migrations", "durability", "secret key", "SMTP"]
    assert all(text.startswith("ok") for text in said.values())
    assert [message.recipients for message in mail.messages] == [["ada@example.com"]]

    await server.stop()
    command = spawn("doctor")
    assert await command.ends() == 0
    assert "opens this database's secrets" in command.out and "warn  SMTP" in command.out


async def test_it_creates_no_folder_and_no_schema(doctor, home, databases):
    assert "--data-dir" in (await doctor())["database"]
    async with databases.fresh(migrated=False) as url, connect(url) as sql:
        said = await doctor(database_url=url)
        assert await sql.fetchval("SELECT to_regnamespace('inorder')") is None
    assert "inorder migrate" in said["migrations"] and "openssl rand" in said["secret key"]
    assert list(home.iterdir()) == []


async def test_it_does_not_adopt_a_key(doctor, database, sql):
    await sql.execute("UPDATE inorder.alembic_version SET version_num = '9999'")
    said = await doctor(database_url=database, secret_key=SECRET_KEY)
    assert "Upgrade Inorder" in said["migrations"] and said["secret key"].startswith("ok")
    assert await sql.fetchval("SELECT secret_key_check FROM inorder.installation") is None


async def test_each_fault_comes_with_its_fix(doctor, database, sql, mail):
    await sql.execute(
        "UPDATE inorder.installation SET secret_key_check = $1", vault(SECRET_KEY).check
    )
    name = await sql.fetchval("SELECT current_database()")
    await sql.execute(f"ALTER DATABASE {name} SET synchronous_commit = off")
    await sql.execute("ALTER TABLE inorder.idempotency SET UNLOGGED")
    mail.refusing = "550 No relaying"
    settings = {"database_url": database, "secret_key": "hunter2" * 5, "smtp_url": mail.url}
    said = await doctor("--send-to", "ada@example.com", **settings)
    assert "ALTER DATABASE … SET synchronous_commit = on" in said["durability"]
    assert "idempotency SET LOGGED" in said["durability"]
    assert said["secret key"].startswith("fail") and "Restore" in said["secret key"]
    assert said["SMTP"].startswith("fail") and "No relaying" in said["SMTP"]

    await sql.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    said = await doctor(**settings)
    assert "read-only" in said["database"] and said["SMTP"].startswith("ok")


async def test_servers_that_are_down_and_settings_that_are_wrong(doctor):
    place = f"ada:hunter2@127.0.0.1:{free_port()}"
    said = await doctor(database_url=f"postgresql://{place}/x", smtp_url=f"smtps://{place}")
    assert [said[check][:4] for check in ("database", "migrations", "SMTP")] == [
        "fail",
        "skip",
        "fail",
    ]
    assert "unencrypted" in (await doctor(smtp_url=f"smtp://{place}"))["settings"]


async def test_it_reports_clock_skew_and_an_old_transaction(doctor, database, sql, monkeypatch):
    settings = {"database_url": database, "secret_key": SECRET_KEY}
    await sql.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    assert not {"clock", "transactions"} & set(await doctor(**settings))

    monkeypatch.setattr(hazards, "time", SimpleNamespace(time=lambda: time.time() - 86400 * 365))
    monkeypatch.setattr(hazards, "OLD_SECONDS", 0)
    said = await doctor(**settings)
    assert said["clock"].startswith("warn") and "365 days ahead" in said["clock"]
    assert f"pg_terminate_backend({sql.get_server_pid()})" in said["transactions"]


async def test_it_names_a_parameter_that_is_refused(doctor, database):
    said = await doctor(database_url="postgresql://a:hunter2@127.0.0.1/x?channel_binding=require")
    assert "`channel_binding`" in said["database"] and "verify-full" in said["database"]

"""Runs what is in `examples/` against a real node, from an empty database."""

import re
import sys

import pytest
from psycopg.conninfo import conninfo_to_dict

from tests.clients.node import ROOT
from tests.clients.programs import EXAMPLES, SECRET, Example, audited_example, sqlite_rows
from tests.inorder.cli.commands import logged
from tests.support.nodes import INORDER
from tests.support.waiting import until

DJANGO = """
import os
from wsgiref.simple_server import make_server

from django.conf import settings
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application

settings.configure(
    SECRET_KEY="for a test",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF="receiver_django",
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
    MIDDLEWARE=["django.middleware.csrf.CsrfViewMiddleware"],
    DATABASES={"default": %r},
)
application = get_wsgi_application()
call_command("migrate", verbosity=0)
make_server("127.0.0.1", int(os.environ["PORT"]), application).serve_forever()
"""


@pytest.fixture
async def example(request, start, tmp_path, sql, database, node_app_if_needed):
    return await audited_example(request.param, start, tmp_path, sql, database, node_app_if_needed)


@pytest.fixture
def node_app_if_needed(request):
    if request.node.callspec.params["example"] == "express":
        return request.getfixturevalue("node_app")
    return None


async def delivered(system):
    status = await system.until(lambda s: s["lag"] == 0 or s["state"] == "halted")
    assert status["failure"] is None


@pytest.mark.parametrize("example", ["plain", "fastapi", "express"], indirect=True)
async def test_a_receiver_handles_each_kind_of_request(api, example):
    receiver, stored = example
    await receiver.start()
    system = await api.system(receiver.url, webhook={"secret": SECRET})
    assert (await api.post(f"{system.webhook_path()}/test"))["outcome"] == "accepted"
    await api.publish(id="a.%", data="é😀" * 50_000)
    await api.publish(id="b")
    await delivered(system)
    await system.post("replay", {"eventId": "a.%"})

    async def replayed():
        return len(await stored()) == 3

    await until(replayed)
    assert await stored() == ["a.%", "b", "a.%"]

    # A seek backwards, as a batch with two signatures.
    await system.stop()
    await api.publish(id="c")
    await api.patch(system.path, {"batch": {}})
    await api.post(f"{system.webhook_path()}/rotate-secret")
    await system.post("seek", {"to": 1})
    await system.start()
    await delivered(system)
    assert (await stored())[3:] == ["b", "c"]

    # Lanes, with Ed25519 during a rotation.
    await api.patch(system.path, {"lanes": 4, "batch": None})
    webhook = await api.patch(system.webhook_path(), {"signing": "ed25519"})
    await api.post(f"{system.webhook_path()}/rotate-secret")
    receiver.kill()
    await receiver.start(webhook["publicKey"])
    ids = [f"{key}{n}" for n in range(3) for key in "stuvwxyz"]
    events = [{"stream": "s", "type": "t", "data": 1, "id": id, "key": id[0]} for id in ids]
    await api.post("/api/events", events)
    await delivered(system)
    assert sorted((await stored())[5:], key=lambda id: id[0]) == sorted(ids)


async def test_a_receiver_that_lost_data_halts_the_system_and_a_seek_repairs_it(
    api, start, tmp_path
):
    receiver, stored = await audited_example("plain", start, tmp_path, None, None)
    await receiver.start()
    system = await api.system(receiver.url, webhook={"secret": SECRET})
    await api.publish(id="a")
    await delivered(system)
    backup = (tmp_path / "receiver.db").read_bytes()
    await api.publish(id="b")
    await delivered(system)
    (tmp_path / "receiver.db").write_bytes(backup)

    await api.publish(id="c")
    assert (await system.halted())["failure"]["status"] == 409
    assert "Seek this webhook back to 1." in (await system.listed("attempts"))[0]["response"]
    await system.post("seek", {"to": 1})
    await system.start()
    await delivered(system)
    assert await stored() == ["a", "b", "c"]


@pytest.mark.parametrize("engine", ["sqlite3", "postgresql"])
async def test_the_django_receiver_writes_through_the_orm(
    api, start, tmp_path, database, sql, engine
):
    settings = {"ENGINE": f"django.db.backends.{engine}", "NAME": "django.db"}
    if engine == "postgresql":
        options = conninfo_to_dict(database)
        settings |= {"NAME": options.pop("dbname"), "OPTIONS": options}

    async def users():
        query = "SELECT username FROM auth_user"
        if engine == "sqlite3":
            return sqlite_rows(tmp_path / "django.db", query)
        return [row[0] for row in await sql.fetch(query)]

    receiver = await Example(start, [sys.executable, "-c", DJANGO % settings]).start()
    system = await api.system(receiver.url, webhook={"secret": SECRET}, batch={}, start=False)
    await api.publish("user/user.created", data={"email": "ada@example.com"})
    await api.publish("user/user.created", data={}, id="no-email")
    await system.start()
    assert (await system.halted())["failure"]["status"] == 500
    assert await users() == []
    await system.post("skip", {"eventId": "no-email"})
    await system.start()
    await delivered(system)
    assert await users() == ["ada@example.com"]


async def test_the_application_publishes_only_what_it_commits(api, database, start):
    words = [sys.executable, EXAMPLES / "sign_up.py"]
    emails = ["ada@example.com", "ada@example.com", "o'brien@example.com"]
    codes = [await start([*words, email], DATABASE_URL=database).ends() for email in emails]
    assert codes == [0, 1, 0]

    async def last_is_in():
        return emails[2] in await logged(api, "key")

    await until(last_is_in)
    assert await logged(api) == [{"email": emails[0]}, {"email": emails[2]}]


async def test_the_systems_file_feeds_the_receiver(api, start, tmp_path):
    receiver = await Example(start, [sys.executable, EXAMPLES / "receiver.py"]).start()
    text = (EXAMPLES / "systems.toml").read_text()
    assert "127.0.0.1:9000" in text
    (tmp_path / "systems.toml").write_text(text.replace(":9000", f":{receiver.port}"))
    words = [*INORDER, "apply", "systems.toml"]
    command = start(words, INORDER_URL=api.url, INORDER_API_KEY=api.key, WEBHOOK_SECRET=SECRET)
    assert await command.ends() == 0, command.err
    await api.publish()
    await receiver.command.says("handled 1 user/created\n")


def test_the_guide_shows_the_examples_as_they_are():
    page = (ROOT / "docs/guides/receivers.md").read_text()
    shown = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    for name in ("receiver_fastapi.py", "receiver_django.py", "receiver.mjs"):
        assert (EXAMPLES / name).read_text() in shown, name

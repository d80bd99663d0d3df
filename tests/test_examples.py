"""Runs what is in `examples/` against a real node."""

import json
import shutil
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from standardwebhooks import Webhook

from tests.inorder.cli.commands import Command, logged
from tests.support.nodes import INORDER, environment
from tests.support.waiting import until

EXAMPLES = Path(__file__).parents[1] / "examples"
SECRET = "whsec_" + "c2VjcmV0" * 4
RECEIVERS = [
    pytest.param([sys.executable, EXAMPLES / "receiver.py"], id="python"),
    pytest.param(
        ["node", EXAMPLES / "receiver.mjs"],
        id="node",
        marks=pytest.mark.skipif(not shutil.which("node"), reason="node is not installed"),
    ),
]


@pytest.fixture
def start(tmp_path):
    commands = []

    def start(words, **variables):
        commands.append(Command(words, tmp_path, cwd=tmp_path, env=environment() | variables))
        return commands[-1]

    yield start
    for command in commands:
        command.close()


@pytest.mark.parametrize("words", RECEIVERS)
async def test_a_receiver_verifies_and_drops_duplicates(api, session, start, words):
    variables = {"WEBHOOK_SECRET": SECRET, "PORT": "0"}
    receiver = start(words, **variables)
    url = (await receiver.says(r"http://\S+"))[0]
    system = await api.system(url, webhook={"secret": SECRET}, retry={"schedule": [0.1] * 5})
    await api.publish(id="an.id%", data="é😀")
    await api.publish()
    await system.caught_up()
    await receiver.says("handled 1 user/created\nhandled 2 user/created\n")

    # It restarts, and is sent everything again: in a batch, and with two signatures.
    receiver.close()
    receiver = start(words, **variables)
    url = (await receiver.says(r"http://\S+"))[0]
    await system.stop()
    await api.patch(system.webhook_path(), {"url": url})
    await api.publish()
    await api.patch(system.path, {"batch": {}})
    await api.post(f"{system.webhook_path()}/rotate-secret")
    await system.post("seek", {"to": "beginning"})
    await system.start()
    await system.caught_up()
    await receiver.says("dropped 1\ndropped 2\nhandled 3 user/created\n")

    body = json.dumps({"id": "forged", "position": 9, "stream": "s", "type": "t"})
    for signed, days, status in ((body + " ", 0, 401), (body, 1, 401), (body, 0, 204)):
        at = datetime.now(UTC) - timedelta(days)
        headers = {"webhook-id": "x", "webhook-timestamp": str(int(at.timestamp()))}
        headers["webhook-signature"] = Webhook(SECRET).sign("x", at, signed)
        async with session.post(url, data=body, headers=headers) as response:
            assert response.status == status
    async with session.post(url, data=body) as response:
        assert response.status == 401


async def test_the_application_publishes_only_what_it_commits(api, database, start):
    words = [sys.executable, EXAMPLES / "sign_up.py"]
    emails = ["ada@example.com", "ada@example.com", "o'brien@example.com"]
    codes = [await start([*words, email], DATABASE_URL=database).ends() for email in emails]
    assert codes == [0, 1, 0]

    async def last_is_in():
        return emails[2] in await logged(api, "key")

    await until(last_is_in)
    assert await logged(api) == [{"email": emails[0]}, {"email": emails[2]}]


async def test_the_systems_file_applies(api, start, receiver, tmp_path):
    text = (EXAMPLES / "systems.toml").read_text()
    assert "127.0.0.1:9000" in text
    (tmp_path / "systems.toml").write_text(text.replace(":9000", f":{receiver.port}"))
    words = [*INORDER, "apply", "systems.toml"]
    command = start(words, INORDER_URL=api.url, INORDER_API_KEY=api.key, WEBHOOK_SECRET=SECRET)
    assert await command.ends() == 0, command.err
    await api.publish()
    [delivery] = await receiver.wait_for(1)
    assert Webhook(SECRET).verify(delivery.body, delivery.headers)["stream"] == "user"

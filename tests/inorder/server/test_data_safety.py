"""A dump by PostgreSQL's own tools, and the key that encrypts secrets."""

import shutil

from standardwebhooks import Webhook

from inorder.server.binaries import installed_binaries
from tests.support.client import SECRET_KEY
from tests.support.commands import inorder, one_line, run
from tests.support.nodes import node_in_process

KEPT = ("state", "cursor", "lag", "failure")
NEW_KEY = "another key, also long enough to be accepted"


async def test_a_restored_dump_resumes_at_the_same_event(
    api, sql, database, databases, session, receiver, tmp_path
):
    receiver.respond = lambda delivery: 503 if delivery.position == 3 else 200
    system = await api.system(receiver.url)
    await api.publish(count=5)
    await system.until(lambda status: status["alert"] and status["alert"]["state"] == "sent")

    # pg_dump must not be older than the server.
    bundled = sql.get_server_version().major <= 16
    dump, restore = (
        installed_binaries() / n if bundled else shutil.which(n) for n in ("pg_dump", "pg_restore")
    )
    file = tmp_path / "inorder.dump"
    await run(dump, "--schema=inorder", "--format=custom", f"--file={file}", database, check=True)
    async with databases.fresh(migrated=False) as elsewhere:
        await run(
            restore, "--no-owner", "--exit-on-error", f"--dbname={elsewhere}", file, check=True
        )
        await run(
            installed_binaries() / "psql",
            "-c",
            "DELETE FROM inorder.workers",
            elsewhere,
            check=True,
        )
        before = await system.status()
        async with node_in_process(session, elsewhere) as system.api:
            after = await system.status()
            assert [after[name] for name in KEPT] == [before[name] for name in KEPT]
            receiver.respond = 200
            await system.start()
            [receipt] = await system.api.publish()
            await system.caught_up()
    assert receiver.sent() == [1, 2, 3, 3, 4, 5, receipt["position"]]
    assert receipt["position"] > 6, "the restore makes a gap"
    last = receiver.requests[-1]
    assert Webhook(system.webhooks[0]["secret"]).verify(last.body, last.headers)["sequence"] == 6


async def test_a_wrong_secret_key_is_refused_and_the_right_one_rotates(
    serve, database, receiver, tmp_path
):
    process = await serve()
    system = await process.api.system()
    add = (f"{system.path}/webhooks", {"url": receiver.url, "topic": "*"})
    created = await process.api.post(*add, headers={"Idempotency-Key": "k"})

    async def command(*words, **settings):
        return await inorder(tmp_path, *words, database_url=database, api_key="k" * 16, **settings)

    assert "INORDER_SECRET_KEY is not" in one_line(
        await command("serve", "--port", "0", secret_key=NEW_KEY)
    )
    assert "INORDER_NEW_SECRET_KEY" in one_line(
        await command("rotate-secret-key", secret_key=SECRET_KEY)
    )
    wrong = await command("rotate-secret-key", secret_key="w" * 32, new_secret_key=NEW_KEY)
    assert "INORDER_SECRET_KEY is not" in one_line(wrong)
    rotated = await command("rotate-secret-key", secret_key=SECRET_KEY, new_secret_key=NEW_KEY)
    assert rotated.returncode == 0, rotated.stderr
    assert (await process.api.refused(503, "POST", *add))["code"] == "wrong_secret_key"

    await process.stop()
    process.settings["secret_key"] = NEW_KEY
    await process.start()
    assert await process.api.post(*add, headers={"Idempotency-Key": "k"}) == created
    await process.api.publish()
    [delivery] = await receiver.wait_for(1)
    assert Webhook(created["secret"]).verify(delivery.body, delivery.headers)["position"] == 1


async def test_a_generated_secret_key_rotates_in_place(serve, receiver, tmp_path):
    process = await serve(database_url=None, secret_key=None)
    system = await process.api.system(receiver.url)
    await process.stop()
    file = tmp_path / ".inorder/secret-key"
    old = file.read_text()
    assert (await inorder(tmp_path, "rotate-secret-key")).returncode == 0
    assert file.read_text() != old
    await (await process.start()).api.publish()
    [delivery] = await receiver.wait_for(1)
    assert Webhook(system.webhooks[0]["secret"]).verify(delivery.body, delivery.headers)

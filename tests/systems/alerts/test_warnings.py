"""`warnAfterSeconds`: one alert for a run of failures."""

from tests.support.mail import text_of


async def test_one_warning_covers_all_lanes_and_reloads_and_a_later_run_gets_its_own(
    api, receiver, mail, sql
):
    async def fail_for_a_while():
        receiver.respond, before = 503, len(mail.messages)
        await api.publish(*(f"stream{n}/x" for n in range(8)))
        await mail.wait_for(before + 1)
        await api.patch(system.path, {"name": "crm"})  # The runner forgets that it has warned.
        await receiver.wait_for(len(receiver.requests) + 16)
        receiver.respond = 200
        await system.caught_up()

    retry = {"schedule": [0.02] * 1000}
    system = await api.system(receiver.url, lanes=4, warnAfterSeconds=0.05, retry=retry)
    for runs in (1, 2):
        await fail_for_a_while()
        assert await sql.fetchval("SELECT count(*) FROM inorder.alerts") == runs
    message = mail.messages[0]
    assert message["Subject"] == "[Inorder] crm is failing"
    assert "Lane:" in text_of(message) and "/start" not in text_of(message)
    assert text_of(message, "html").startswith("<!doctype html>")

"""No loop makes Inorder flood a mailbox, and a real halt is still reported."""

import pytest

from systems.alerts import queue
from systems.alerts.allowances import Allowance
from tests.support.mail import text_of
from tests.support.postgres import backdate
from tests.support.waiting import until

DELAYED = """
SELECT count(*) = $1 AND every(coalesce(error, '') LIKE '%delayed%')
FROM inorder.alerts WHERE sent_at IS NULL
"""


async def let_a_minute_pass(sql):
    await backdate(sql, "alert_allowances", "used_at", minutes=1)
    await backdate(sql, "alerts", "due_at", minutes=1)


async def test_drills_are_refused_after_a_few_and_a_real_halt_is_still_reported(
    api, mail, receiver
):
    system = await api.system(receiver.url)
    for _ in range(queue.DRILLS_PER_SYSTEM):
        await system.post("stop", {"notify": True})
        await system.start()
    reply = await api.send("POST", f"{system.path}/stop", {"notify": True})
    assert (reply.status, reply.json["code"]) == (429, "rate_limited")
    assert 0 < int(reply.headers["Retry-After"]) <= 3600 / queue.DRILLS_PER_SYSTEM

    receiver.respond = 400
    await api.publish()
    subjects = [message["Subject"] for message in await mail.wait_for(queue.DRILLS_PER_SYSTEM + 1)]
    assert subjects[-1] == "[Inorder] crm has halted"


async def test_deleting_systems_does_not_renew_a_tenants_drills(api, monkeypatch):
    monkeypatch.setattr(queue, "DRILLS_PER_TENANT", 2)
    statuses = []
    for n in range(3):
        system = await api.system(ownerEmail=f"stranger{n}@example.com")
        statuses.append((await api.send("POST", f"{system.path}/stop", {"notify": True})).status)
        await api.delete(system.path)
    assert statuses == [200, 200, 429]


async def test_a_loop_of_halts_is_delayed_and_its_last_halt_is_reported(node, mail, receiver, sql):
    api = await node(alerts_per_hour=2)
    receiver.respond = 400
    system = await api.system(receiver.url)
    await api.publish()
    for _ in range(5):
        await system.halted()
        await system.start()
    await system.halted()
    await until(lambda: sql.fetchval(DELAYED, 1))
    assert len(mail.messages) == 2

    await let_a_minute_pass(sql)
    last = (await mail.wait_for(3))[-1]
    assert "has halted" in last["Subject"]
    assert "replaces 3 earlier ones" in " ".join(text_of(last).split())


async def test_many_systems_share_an_email_once_their_address_has_had_enough(
    node, mail, receiver, sql
):
    api = await node(alerts_per_hour=1)
    receiver.respond = 400
    systems = []
    for n in range(8):
        systems.append(await api.system(receiver.url, f"s{n}"))
        await api.publish(f"s{n}/x")
        await mail.wait_for(min(n + 1, 5))
    await until(lambda: sql.fetchval(DELAYED, 3))
    await api.system(receiver.url, "other", ownerEmail="other@example.com")
    await api.publish("other/x")
    assert (await mail.wait_for(6))[-1].recipients == ["other@example.com"]

    await let_a_minute_pass(sql)
    merged = (await mail.wait_for(7))[-1]
    assert merged["Subject"] == "[Inorder] 3 alerts: 3 halted"
    assert [system.id in text_of(merged) for system in systems] == [False] * 5 + [True] * 3


@pytest.mark.parametrize("per_hour", [1, 6, 30, 600])
async def test_a_sustained_loop_gets_about_its_allowance_and_waits_16_minutes_at_most(per_hour):
    class NoDatabase:
        async def run(self, *_):
            pass

    allowance, clock, sent = Allowance("default", "subject", per_hour), 0, 0
    while clock < 10 * 3600:
        delay = allowance.delay
        assert delay <= 16 * 60
        clock, allowance.idle, sent = clock + delay, delay, sent + 1
        await allowance.spend(NoDatabase())
    assert sent <= 11 * max(per_hour, 4) + 8

"""Every worker runs the periodic jobs, and none of their effects is doubled."""

import asyncio
import time
from types import SimpleNamespace

import pytest

from base.errors import Unavailable
from base.postgres.database import Address, Database
from systems.alerts import dispatcher
from systems.alerts.compose import Composer
from systems.alerts.mailers import MailError, Smtp
from tests.support.leases import until_shared
from tests.support.waiting import until

ALL_SENT = "SELECT count(sent_at) = $1 AND count(*) = $1 FROM inorder.alerts"


async def test_alerts_restarts_and_pruning_happen_once_on_three_workers(
    node, serve, receiver, mail, sql
):
    api = await node(role="api")
    systems = [await api.system(receiver.url, autoRestartSeconds=0.2) for _ in range(9)]
    workers = await asyncio.gather(
        *(serve("--role", "worker", prune_seconds=0.1) for _ in range(3))
    )
    await until_shared(sql, 3, 3, 3)
    # Refused at first, so that all the emails are due when all the workers look.
    receiver.respond, mail.refusing = 400, "451 Try later"
    await api.publish()
    await until(lambda: mail.refused >= 9, "a try at each email")
    mail.refusing = None
    await until(lambda: sql.fetchval(ALL_SENT, 9), "the alerts")

    receiver.respond = 200
    await until(lambda: sql.fetchval(ALL_SENT, 18), "the notes that they run again")
    assert receiver.accepted() == [1] * 9
    for system in systems:
        actions = [entry["action"] for entry in await system.listed("history")]
        assert (actions.count("halted"), actions.count("started")) == (1, 2)

    await sql.execute("UPDATE inorder.alerts SET sent_at = now() - interval '10 years'")
    await until(lambda: sql.fetchval(ALL_SENT, 0), "the old alerts to be pruned")
    assert await asyncio.gather(*(worker.stop() for worker in workers)) == [0, 0, 0]
    assert len({message["Message-ID"] for message in mail.messages}) == len(mail.messages) == 18
    assert not [worker.output for worker in workers if "ERROR" in worker.output]


@pytest.fixture
async def new_dispatcher(node, database, mail, stack):
    """One alert is due, and no node sends it."""
    system = await (await node(role="api")).system()
    await system.post("stop", {"notify": True})

    def new(mailer=None, url=database):
        db = Database(Address(url))
        stack.push_async_callback(db.close)
        composer = Composer("inorder@example.com", "http://localhost")
        return dispatcher.Dispatcher(db, composer, mailer or Smtp.from_url(mail.url))

    return new


async def test_a_node_that_froze_past_its_claim_does_not_send(new_dispatcher, mail, monkeypatch):
    readings = iter([time.monotonic()] * 2)
    clock = SimpleNamespace(monotonic=lambda: next(readings, time.monotonic() + 60))
    monkeypatch.setattr(dispatcher, "time", clock)
    sender = new_dispatcher()
    await sender.send_due()
    assert mail.messages == []
    assert await sender._db.value("SELECT attempts FROM inorder.alerts") == 1


async def test_a_late_failure_does_not_shorten_another_nodes_claim(new_dispatcher, sql):
    async def lose_the_claim_and_fail(_):
        await sql.execute("UPDATE inorder.alerts SET attempts = 2, due_at = '2999-01-01'")
        raise MailError("too late")

    await new_dispatcher(SimpleNamespace(send=lose_the_claim_and_fail)).send_due()
    assert await sql.fetchval("SELECT due_at = '2999-01-01' AND error IS NULL FROM inorder.alerts")


async def test_after_an_outage_the_others_get_time_to_record_their_emails(
    proxy, new_dispatcher, mail
):
    sender = new_dispatcher(url=proxy.url)
    proxy.watch = lambda link, _: link.cut()
    with pytest.raises(Unavailable):
        await sender.send_due()
    proxy.watch = None
    await sender.send_due()
    assert mail.messages == []

    async def sent():
        await sender.send_due()
        return mail.messages

    assert len(await until(sent)) == 1

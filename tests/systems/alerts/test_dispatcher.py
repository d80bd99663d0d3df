"""An alert is sent once, whatever happens to the node that has claimed it."""

import asyncio
import time
from types import SimpleNamespace

import pytest

from base.errors import Unavailable
from base.postgres.database import Address, Database
from systems.alerts import dispatcher
from systems.alerts.compose import Composer
from systems.alerts.mailers import NotSent, Smtp
from systems.alerts.preparer import Preparer
from tests.support.waiting import until


@pytest.fixture
async def new_dispatcher(node, database, mail, stack):
    """One alert is due, and no node sends it."""
    system = await (await node(role="api")).system()
    await system.post("stop", {"notify": True})

    def pool(url):
        db = Database(Address(url))
        stack.push_async_callback(db.close)
        return db

    def new(mailer=None, url=database):
        composer = Composer("inorder@example.com", "http://localhost")
        return dispatcher.Dispatcher(
            pool(url), composer, mailer or Smtp.from_url(mail.url), None, 6
        )

    await Preparer(pool(database), 6, to_url=False).prepare_due()
    return new


async def send_and_wait(sender):
    await sender.send_due()
    await sender.stop(30)


async def test_racing_nodes_send_one_copy(new_dispatcher, mail):
    await asyncio.gather(*(send_and_wait(new_dispatcher()) for _ in range(4)))
    assert len(mail.messages) == 1


async def test_a_node_that_froze_past_its_claim_does_not_send(
    new_dispatcher, mail, sql, monkeypatch
):
    sender = new_dispatcher()
    await sender.send_due()
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + 60)
    monkeypatch.setattr(dispatcher, "time", clock)
    await sender.stop(30)
    assert mail.messages == []
    assert "too long" in await sql.fetchval("SELECT error FROM inorder.alerts")


async def test_a_dead_nodes_claim_runs_out(new_dispatcher, mail, sql):
    await sql.execute("UPDATE inorder.alerts SET claim = 'dead', claimed_until = '2999-01-01'")
    await send_and_wait(new_dispatcher())
    assert mail.messages == []
    await sql.execute("UPDATE inorder.alerts SET claimed_until = now()")
    await send_and_wait(new_dispatcher())
    assert len(mail.messages) == 1


async def test_a_late_failure_does_not_end_another_nodes_claim(new_dispatcher, sql):
    async def lose_the_claim_and_fail(*_):
        await sql.execute("UPDATE inorder.alerts SET claim = 'other'")
        raise NotSent("too late")

    await send_and_wait(new_dispatcher(SimpleNamespace(send=lose_the_claim_and_fail)))
    assert await sql.fetchval("SELECT claimed_until > now() AND error IS NULL FROM inorder.alerts")


async def test_after_an_outage_the_others_get_time_to_record_their_emails(
    proxy, new_dispatcher, mail, sql, monkeypatch
):
    sender = new_dispatcher(url=proxy.url)
    proxy.watch = lambda link, _: link.cut()
    with pytest.raises(Unavailable):
        await sender.send_due()
    proxy.watch = None
    await sender.send_due()
    assert await sql.fetchval("SELECT attempts FROM inorder.alerts") == 0

    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + 5)
    monkeypatch.setattr(dispatcher, "time", clock)
    await send_and_wait(sender)
    assert len(await until(lambda: mail.messages)) == 1

"""NOTIFY wakes other nodes, and nothing depends on it."""

import pytest

from base.postgres.notifications import Notifier
from tests.support.waiting import until


@pytest.fixture
def no_polling(monkeypatch):
    """For the nodes in this process, so that only a hint can wake them."""
    return lambda: monkeypatch.setattr(Notifier, "poll_seconds", 3600)


async def test_hints_alone_carry_a_start_and_an_event_to_another_process(
    no_polling, node, serve, receiver
):
    no_polling()
    worker = await node(role="worker")
    await until(lambda: worker.services.notifier.listening, "LISTEN")
    api = (await serve("--role", "api")).api
    system = await api.system(receiver.url)
    for count in (1, 2, 3):
        await api.publish()
        await system.caught_up()
        assert receiver.sent() == list(range(1, count + 1))


@pytest.mark.parametrize("fault", ["cut", "silent"])
async def test_the_poll_delivers_while_listen_is_down_and_listen_comes_back(
    proxy, node, receiver, fault
):
    api = await node(role="api")
    worker = await node(role="worker", database_direct_url=proxy.url, database_timeout_seconds=3)
    notifier = worker.services.notifier
    await until(lambda: notifier.listening, "LISTEN")
    system = await api.system(receiver.url)

    if fault == "cut":
        proxy.cut()
    proxy.silence()
    await api.publish()
    await system.caught_up()
    await until(lambda: not notifier.listening, "the loss to be noticed")
    await api.publish()
    await system.caught_up()
    assert (await worker.send("GET", "/readyz")).status == 200

    heard = []
    notifier.on("log", heard.append)
    proxy.heal()
    await until(lambda: notifier.listening, "LISTEN again")
    await api.publish()
    await until(lambda: heard, "a hint")
    await system.caught_up()
    assert receiver.sent() == [1, 2, 3]

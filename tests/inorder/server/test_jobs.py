"""Every worker runs the periodic jobs, and none of their effects is doubled."""

import asyncio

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

"""The two checks that stop a worker which has not yet noticed that it lost a system."""

import pytest

from systems.delivery.lease import Lease
from systems.outbound.target import Target
from tests.support.leases import until_shared
from tests.support.waiting import until


@pytest.fixture
def unaware(monkeypatch):
    """Workers renew only at their start, as if each had been frozen ever since."""
    monkeypatch.setattr(Lease, "renew_seconds", 3600)


async def test_the_database_refuses_the_progress_of_a_former_holder(node, receiver, sql):
    api = await node(role="api")
    former = await node(role="worker", lease_seconds=600)
    system = await api.system(receiver.url, timeoutSeconds=60)
    late = receiver.hold()
    await api.publish(count=2)
    await receiver.wait_for(1)
    gate = receiver.hold()
    # As if it had frozen. Either loop would tell it of its loss, and it would drop the request.
    await former.services.health.stop("lease", "worker")
    await sql.execute("DELETE FROM inorder.workers")
    await node(role="worker", lease_seconds=600)
    await receiver.wait_for(2)

    late.set()
    await until(lambda: system.listed("attempts"), "the former holder's write")
    assert (await system.status())["cursor"] == 0
    gate.set()
    await system.caught_up()
    assert receiver.sent() == [1, 1, 2]


async def test_no_request_leaves_if_the_lease_runs_out_while_it_is_prepared(
    unaware, node, receiver, sql, monkeypatch
):
    api = await node(lease_seconds=600)
    system = await api.system(receiver.url + "/a")
    await system.add_webhook(receiver.url + "/b")
    await until_shared(sql, 1)
    make_body, checks = Target.body, []

    def freeze_while_preparing(*arguments):
        monkeypatch.setattr(Lease, "valid", property(lambda _: checks.append(1)))
        return make_body(*arguments)

    monkeypatch.setattr(Target, "body", freeze_while_preparing)
    await api.publish()
    await until(lambda: len(checks) > 5, "both requests to wait for the lease")
    assert receiver.requests == []
    assert (await system.status())["failure"] is None

"""Failovers to real streaming replicas."""

import logging

import pytest
from prometheus_client import REGISTRY

from tests.support.nodes import node_in_process
from tests.support.pgbouncer import MISSING, PGBOUNCER, pgbouncer
from tests.support.replica import postgres_servers, url_of
from tests.support.waiting import until

TENANT = "/api/tenants/default"


@pytest.fixture
async def primary():
    async with postgres_servers() as servers:
        yield await servers.primary()


async def lagging_replica(primary):
    replica = await primary.replica()
    await replica.catch_up_with(primary)
    await replica.cut_replication()
    return replica


async def gaps_of(api, tenant="default"):
    reply = await api.send("GET", f"/api/tenants/{tenant}")
    return reply.status == 200 and reply.json["gaps"]


async def positions(api, count=1):
    return [receipt["position"] for receipt in await api.publish(count=count)]


async def test_a_receiver_that_keeps_one_position_gets_every_event_after_a_lost_tail(
    primary, session, receiver, caplog
):
    made = REGISTRY.get_sample_value("inorder_log_gaps_total", {"cause": "failover"})
    replica = await primary.replica()
    url = url_of(primary, replica)
    async with (
        node_in_process(session, url, role="api") as api,
        node_in_process(session, url, role="worker"),
    ):
        await api.post("/api/tenants", {"id": "quiet"})
        system = await api.system(receiver.url)
        await api.publish(count=3)
        await system.caught_up()
        await replica.catch_up_with(primary)
        await replica.cut_replication()
        await api.publish(count=3)
        await receiver.wait_for(6)
        await primary.crash()
        await replica.promote()

        # Nothing is published, and yet both logs get their gaps.
        [gap] = await until(lambda: gaps_of(api), "the gap")
        [quiet] = await until(lambda: gaps_of(api, "quiet"), "the quiet log's gap")
        assert (gap["after"], gap["cause"], quiet["after"]) == (3, "failover", 0)
        assert 10**6 < gap["next"] < 10**9 and 10**6 < quiet["next"] < 10**9
        assert (await system.status())["lag"] == 0

        receipts = await api.publish(count=4)
        new = [receipt["position"] for receipt in receipts]
        assert new == list(range(gap["next"], gap["next"] + 4))
        assert [receipt["sequence"] for receipt in receipts] == [4, 5, 6, 7]
        await receiver.wait_for(10)
        assert receiver.sent() == [1, 2, 3, 4, 5, 6, *new]
        assert [e["position"] for e in (await api.get("/api/events?after=6"))["data"]] == new
        assert (await api.post("/api/tenants", {"id": "new"}))["gaps"] == []
        assert await positions(api.using(tenant="new")) == [1]
    lines = [r.getMessage() for r in caplog.records if r.levelno == logging.WARNING]
    assert len([line for line in lines if "tenant default has a gap" in line]) == 1
    assert REGISTRY.get_sample_value("inorder_log_gaps_total", {"cause": "failover"}) == made + 2


@pytest.mark.skipif(not PGBOUNCER, reason=MISSING)
async def test_the_append_itself_notices_behind_a_pooler_and_for_sql_publishing(
    primary, session, monkeypatch
):
    async with node_in_process(session, primary.url) as api:
        await api.post("/api/tenants", {"id": "sql"})
        await api.publish(count=3)
        replica = await lagging_replica(primary)
        await api.publish(count=3)
    await replica.promote()

    async def never(_):
        pass

    monkeypatch.setattr("streams.log_checker.LogChecker.check_due", never)
    async with pgbouncer(replica.url) as url, node_in_process(session, url) as api:
        assert await gaps_of(api) == []
        assert await positions(api) == [(await gaps_of(api))[0]["next"]]
        await replica.value("SELECT inorder.publish('s', 't', '1', tenant => 'sql')")
        [event] = (await api.using(tenant="sql").get("/api/events?wait=30"))["data"]
        assert event["position"] == (await gaps_of(api, "sql"))[0]["next"]


async def test_a_restart_a_crash_and_a_lossless_failover_make_no_gap_but_a_lost_tail_does(
    primary, session
):
    for number, end in enumerate((primary.stop, primary.crash), 1):
        async with node_in_process(session, primary.url, role="api") as api:
            assert await positions(api) == [number]
        await primary.value("VACUUM FULL inorder.logs")
        await end()
        await primary.start()
    second = await lagging_replica(primary)
    await primary.crash()
    await second.promote()
    async with node_in_process(session, second.url, role="api", lossless_failover=True) as api:
        assert await positions(api) == [3]

    third = await lagging_replica(second)
    url = url_of(second, third)
    async with node_in_process(session, url, role="api", lossless_failover=True) as api:
        assert await positions(api) == [4]
        await second.crash()
        await third.promote()
        [gap] = await until(lambda: gaps_of(api), "the gap")
        assert (gap["after"], gap["cause"]) == (3, "went_backwards")
        assert await positions(api) == [gap["next"]]

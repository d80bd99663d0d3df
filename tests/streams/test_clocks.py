import json
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from streams.reading.lookups import position_at
from streams.retention import prune_events
from systems.manage.retention import first_needed
from systems.outbound.profiles import PROFILES
from tests.support.postgres import age_the_log


async def publish_with_clock(api, sql, offset, count):
    """The append finds this function in place of PostgreSQL's own."""
    await sql.execute(
        f"""
        CREATE FUNCTION public.clock_timestamp() RETURNS timestamptz LANGUAGE sql
            RETURN pg_catalog.clock_timestamp() + interval '{offset}';
        ALTER FUNCTION inorder.append SET search_path = public, pg_catalog;
        """
    )
    await api.publish(count=count)
    await sql.execute(
        "ALTER FUNCTION inorder.append RESET search_path; DROP FUNCTION public.clock_timestamp"
    )


async def timestamps(api):
    events = (await api.get("/api/events?limit=1000"))["data"]
    return [datetime.fromisoformat(event["timestamp"]) for event in events]


@pytest.mark.parametrize("offset", ["1 year", "-1 year"])
async def test_one_publish_under_a_wrong_clock_spoils_nothing_else(node, sql, offset):
    api = await node(role="api")
    db = api.services.db
    await api.publish(count=2)
    before = await sql.fetchval("SELECT clock_timestamp()")
    await api.publish(count=2)
    await publish_with_clock(api, sql, offset, 20)
    await api.publish(count=2)
    after = await sql.fetchval("SELECT clock_timestamp()")
    await api.publish(count=2)

    wrong = [abs(each - datetime.now(UTC)) > timedelta(hours=1) for each in await timestamps(api)]
    assert wrong == [False] * 4 + [True] * 20 + [False] * 4
    assert await position_at(db, "default", before, 0, 28) == 2
    assert await position_at(db, "default", after, 0, 28) == 26
    assert (await api.get("/api/tenants/default"))["gaps"] == []

    await api.patch("/api/tenants/default", {"retentionDays": 5})
    await prune_events(db, first_needed)
    assert await sql.fetchval("SELECT count(*) FROM inorder.events") == 28
    await age_the_log(sql)
    await api.publish()
    await prune_events(db, first_needed)
    assert await sql.fetchval("SELECT array_agg(position) FROM inorder.events") == [29]
    system = await api.system(start=False)
    await system.post("seek", {"to": datetime.now(UTC).isoformat()})


async def test_each_event_of_a_commit_gets_a_later_timestamp(api, sql):
    await api.publish(count=200)
    async with sql.transaction():
        await sql.execute("SELECT inorder.publish('s', 't', '1') FROM generate_series(1, 200)")
        # As a coarse clock would have dated them.
        await sql.execute("UPDATE inorder.outbox SET timestamp = now() + interval '1 second'")
    await api.get("/api/events?after=399&wait=30")
    found = await timestamps(api)
    assert len(found) == 400 and all(first < second for first, second in pairwise(found))


async def test_every_profile_that_sends_a_timestamp_shows_the_difference(api, receiver):
    system = await api.system(start=False)
    for profile in PROFILES:
        await system.add_webhook(f"{receiver.url}/{profile}", profile=profile)
    await api.publish(count=3)
    await system.start()
    requests = await receiver.wait_for(3 * len(PROFILES))
    expected = await timestamps(api)
    shown = {}
    for request in requests:
        body = json.loads(request.body)
        for name in {"timestamp", "time", "occurredAt", "Occured"} & body.keys():
            shown.setdefault(request.path, []).append(datetime.fromisoformat(body[name]))
    assert any(path.endswith("cerberus") for path in shown)
    assert shown == dict.fromkeys(shown, expected)

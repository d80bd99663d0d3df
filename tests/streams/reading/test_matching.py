import json
import random

import pytest

from streams.reading.matching import key_positions, matching_positions
from streams.topics import parse_topic

STREAMS = ["user", "us_r", "user.x", "order"]
TYPES = ["a_b.c", "aXb.c", "A_B.C", "a%", "a\\b", "paid", "paid.late"]
PARTS = ["*", "none", "*/none", *STREAMS]
PARTS += [f"{s}/{t}{end}" for s in ("*", "user", "us_r") for t in TYPES for end in ("", "*")]


def query(descending=False):
    return matching_positions(
        "$2::text[]", "$3::bigint", "$4::bigint", "NOT e.erased", "$5", descending=descending
    )


def patterns(topic):
    return [part.pattern for part in parse_topic(topic)]


async def test_the_index_finds_what_the_topic_matches(api, sql):
    chance = random.Random(7)
    kinds = [(chance.choice(STREAMS), chance.choice(TYPES)) for _ in range(300)]
    await api.post("/api/tenants", {"id": "other"})
    for client in (api, api.using(tenant="other")):
        await client.publish(*("/".join(kind) for kind in kinds))
    for _ in range(150):
        topic = ",".join(chance.sample(PARTS, chance.randint(1, 3)))
        after, through = sorted(chance.sample(range(310), 2))
        limit, descending = chance.choice([1, 5, 500]), chance.random() < 0.5
        expected = [
            position
            for position, kind in enumerate(kinds, 1)
            if after < position <= through and any(p.matches(*kind) for p in parse_topic(topic))
        ]
        rows = await sql.fetch(query(descending), "default", patterns(topic), after, through, limit)
        assert [row[0] for row in rows] == sorted(expected, reverse=descending)[:limit], topic


async def pages_read(sql, statement, *arguments):
    """By the generic plan, which a prepared statement soon switches to."""
    await sql.execute(f"PREPARE probe AS {statement}")
    explain = f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) EXECUTE probe({', '.join(arguments)})"
    plan = json.loads(await (await sql.prepare(explain)).fetchval())[0]["Plan"]
    await sql.execute("DEALLOCATE probe")
    return plan["Shared Hit Blocks"] + plan["Shared Read Blocks"]


@pytest.mark.parametrize("analyzed", [False, True])
async def test_the_cost_does_not_grow_with_the_number_of_streams(node, sql, analyzed):
    api = await node(role="api")
    await api.publish("first/common", "busy/rare")
    for start in (0, 10_000):
        events = [
            {"stream": f"s{n}" if n % 2 else "busy", "type": "common", "key": "k", "data": 1}
            for n in range(start, start + 10_000)
        ]
        await api.post("/api/events", events)
    await api.publish("last/common", "busy/late", key="rare")
    await sql.execute("SET enable_seqscan = off; SET jit = off")
    await sql.execute("SET plan_cache_mode = force_generic_plan")
    if analyzed:
        await sql.execute("ANALYZE")
    topics = ["*", "*/common", "*/rare", "*/la*", "first", "last/common", "busy", "busy/late", "no"]
    for topic in topics:
        for descending in (False, True):
            given = ("'default'", f"ARRAY{patterns(topic)}", "0", "99999", "3")
            assert await pages_read(sql, query(descending), *given) < 40, (topic, descending)
    for key in ("'k'", "'rare'", "'none'"):
        for descending in (False, True):
            by_key = key_positions(
                "$2::text", "$3::bigint", "$4::bigint", "true", "3", descending=descending
            )
            assert await pages_read(sql, by_key, "'default'", key, "0", "99999") < 15, key

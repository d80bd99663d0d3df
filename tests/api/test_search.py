import asyncio
import json
import random
from datetime import UTC, datetime, timedelta

from yarl import URL

from base.paging import Paging
from base.postgres.database import Session
from streams.catalogue import list_event_types
from streams.catalogue.kinds import find_kinds
from streams.catalogue.suggestions import completions, topic_warnings
from streams.reading import search
from streams.reading.search import search_events
from streams.schemas.tenant import SchemaCache, Schemas, load_schemas
from streams.topics import Selector, parse_topic
from tests.support.waiting import until

TOPICS = ["*", "a", "b/x*", "*/y", "*/x*, c", "a/x.one, b, */Y", "none", "*/none"]


def path(**query):
    return str(URL("/api/events").with_query({k: v for k, v in query.items() if v is not None}))


async def found(api, **query):
    """The positions on every page."""
    positions, newest = [], query.get("order") == "newest"
    while True:
        page = await api.get(path(**query))
        positions += [event["position"] for event in page["data"]]
        if page["next"] == (0 if newest else query.get("after")):
            return positions
        query["before" if newest else "after"] = page["next"]


async def test_every_combination_of_filters_finds_what_a_scan_would(api, receiver, monkeypatch):
    monkeypatch.setattr(search, "_MOST_TO_EXAMINE", 9)
    chance, events, seen = random.Random(1), [], set()
    system = await api.system(receiver.url, "none", start=False)
    owner = await api.new_key("read", systemId=system.id)
    for topic, match in (("a, */y", None), ("*/x*", {"app": ["web"]}), ("c", None)):
        await api.patch(system.webhook_path(), {"topic": topic, "match": match})
        for _ in range(15):
            stream, type = chance.choice("abc"), chance.choice(["x.one", "X.two", "y"])
            key, app = chance.choice(["ada", "😀" * 1024, None]), chance.choice(["web", "ios"])
            [receipt] = await api.publish(f"{stream}/{type}", key=key, attributes={"app": app})
            events.append(await api.get(f"/api/events/{receipt['id']}"))
            if matches(topic, events[-1]) and (not match or app == "web"):
                seen.add(receipt["position"])
    for _ in range(60):
        client, order = chance.choice([api, owner]), chance.choice(["oldest", "newest"])
        topic, key = chance.choice(TOPICS), chance.choice(["ada", "😀" * 1024, None, None])
        since, end = (chance.choice([None, chance.choice(e)]) for e in (events[:20], events[25:]))
        expected = [
            event["position"]
            for event in events
            if matches(topic, event)
            and key in (None, event.get("key"))
            and (client is api or event["position"] in seen)
            and (since or events[0])["position"] <= event["position"]
            and (not end or event["position"] < end["position"])
        ]
        times = {"since": since and since["timestamp"], "until": end and end["timestamp"]}
        got = await found(client, order=order, topic=topic, key=key, limit=4, **times)
        assert got == sorted(expected, reverse=order == "newest"), (topic, order, client is api)


def matches(topic, event):
    return any(part.matches(event["stream"], event["type"]) for part in parse_topic(topic))


async def test_one_search_takes_a_key_an_id_a_position_a_type_a_topic_or_a_time(api):
    await api.publish("user/user.created", id="first")
    await api.publish("order/paid", key="ada@example.com")
    await api.publish("order/user.created", key="1")
    await api.publish("user/user.deleted", key="2001-01-01")
    soon = (datetime.now(UTC) + timedelta(minutes=1)).strftime("%Y-%m-%d %H:%MZ")
    for text, expected in {
        "ada@example.com": [2],
        "first": [1],
        "1": [3, 1],
        "#4": [4],
        " User.Created ": [3, 1],
        "user.*": [4, 3, 1],
        "order": [3, 2],
        "order/paid, */user.deleted": [4, 2],
        soon: [4, 3, 2, 1],
        "2001-01-01T00:00:00Z": [],
        "2001-01-01": [4],
        "no such thing, %": [],
    }.items():
        assert await found(api, order="newest", search=text, limit=1) == expected, text
    assert await found(api, order="newest", search="user.created", topic="user") == [1]
    today = datetime.now(UTC).date().isoformat()
    page = await search_events(api.services.db, "default", today, limit=3, zone=UTC)
    assert ([event.position for event in page.events], page.older) == ([4, 3, 2], 2)


async def test_an_unclear_search_is_refused_with_its_cause(api):
    for field, query in (
        ("since", {"since": "yesterday"}),
        ("until", {"until": "2026-01-02T03:04:05"}),
        ("until", {"since": "2026-01-02T00:00Z", "until": "2026-01-01T00:00Z"}),
        ("search", {"search": "x"}),
        ("search", {"search": "2026-01-02", "order": "newest"}),
        ("wait", {"wait": 1, "order": "newest"}),
    ):
        assert (await api.refused(422, "GET", path(**query)))["field"] == field


async def test_a_long_poll_waits_for_a_key_but_not_for_a_time_that_has_passed(api):
    poll = asyncio.create_task(api.get(path(key="ada", wait=60)))
    await until(lambda: api.services.puller._waiting)
    await api.publish(key="bob")
    await api.publish(key="ada")
    assert [event["position"] for event in (await poll)["data"]] == [2]
    async with asyncio.timeout(50):
        assert (await api.get(path(until="2001-01-01T00:00Z", wait=60)))["data"] == []


async def test_pages_of_large_events_are_short_and_miss_nothing(api):
    await api.publish(count=5, key="k", data="x" * 900_000)
    assert len((await api.get(path(order="newest")))["data"]) == 3
    assert await found(api, order="newest", search="k") == [5, 4, 3, 2, 1]


async def test_an_erased_event_reads_as_erased_everywhere(api):
    await api.publish(id="gone", key="ada", attributes={"a": "b"})
    await api.post("/api/erasures", {"key": "ada"})
    pages = (path(), path(order="newest"), "/api/streams/user/events")
    events = [(await api.get(page))["data"][0] for page in pages]
    for event in (*events, await api.get("/api/events/gone")):
        assert (event["erased"], event["data"]) == (True, None)
        assert event.keys().isdisjoint({"key", "attributes"})
    assert await found(api, key="ada") == []


async def test_a_topic_that_matches_nothing_gets_its_likely_meaning(api):
    async def warnings(topic):
        return (await api.get(str(URL("/api/topic-warnings").with_query(topic=topic))))["warnings"]

    assert "`user/user.created`" in (await warnings("user.created"))[0], "even in an empty log"
    await api.publish("user/user.created", "shop/paid", *(f"cart-{n}/Opened" for n in range(20)))
    for topic, meaning in {
        "user.created": "user/user.created",
        "user/created": "user/user.created",
        "shop.paid": "shop/paid",
        "user/user.craeted": "user/user.created",
        "users": "user",
        "people/user.*": "user/user.*",
        "opened": "*/Opened",
    }.items():
        [warning] = await warnings(f"shop, {topic}")
        assert warning.startswith(f"`{topic}`") and warning.endswith(f"Did you mean `{meaning}`?")
    assert await warnings("*, USER/User.*, */opened, cart-7") == []
    assert "mean" not in (await warnings("billing"))[0]
    db = api.services.db
    assert await completions(db, "default", "shop, creat") == [
        ("user/user.created", "shop, user/user.created")
    ]
    assert (await completions(db, "default", "open"))[0][0] == "*/Opened"
    assert (await completions(db, "default", "cart-19"))[0][0] == "cart-19/Opened"


async def test_the_catalogue_pages_by_topic_as_a_scan_would(api):
    kinds = [(s, t) for s in "abc" for t in ("X.one", "Y", "x.one", "x.two", "y")]
    await api.publish(*map("/".join, kinds))
    for topic in TOPICS:
        got = [("", "")]
        while page := await find_kinds(
            api.services.db, "default", set(parse_topic(topic)), 2, got[-1]
        ):
            got += page
        assert got[1:] == [k for k in kinds if matches(topic, {"stream": k[0], "type": k[1]})]


class Metered(Session):
    """Counts the pages of the database that its queries touch."""

    def __init__(self, db):
        self.db, self.pages = db, 0

    async def _call(self, method, sql, *args):
        plan = await self.db.value(f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {sql}", *args)
        top = json.loads(plan)[0]["Plan"]
        self.pages += top["Shared Hit Blocks"] + top["Shared Read Blocks"]
        return await self.db._call(method, sql, *args)

    transaction = after_commit = None


async def test_no_read_walks_through_the_streams_or_the_log(api, sql):
    await api.publish("first/rare", key="ada")
    await api.call("PUT", "/api/event-types/s9999/common", {"schema": True})
    for batch in range(3):
        await api.publish(*(f"s{batch * 10_000 + n}/common" for n in range(10_000)), key="many")
    await api.publish("zoo/seldom")
    rare, common = (Selector(parse_topic(topic)) for topic in ("*/seldom", "*/common"))

    async def schemas(db):
        loaded = await load_schemas(db, "default", Schemas("default"))
        return await SchemaCache().described(db, loaded, [("s9999", "COMMON"), ("s1", "common")])

    async def events(db, *given, **options):
        return (await search_events(db, "default", *given, limit=3, **options)).events

    reads = {
        "schemas": schemas,
        "catalogue": lambda db: list_event_types(db, "default", Paging(limit=3), common),
        "scoped catalogue": lambda db: list_event_types(db, "default", Paging(), rare),
        "completions": lambda db: completions(db, "default", "s2999"),
        "scoped completions": lambda db: completions(db, "default", "", rare),
        "warnings": lambda db: topic_warnings(db, "default", "seldom, */none, s7/x"),
        "newest": events,
        "key": lambda db: events(db, "ada"),
        "common key": lambda db: events(db, "many"),
        "type": lambda db: events(db, "rare"),
        "common type": lambda db: events(db, "common"),
        "owner": lambda db: events(db, within=[rare]),
        "time": lambda db: events(db, since=datetime(2001, 1, 1, tzinfo=UTC)),
    }
    for statistics in ("none", "fresh"):
        for name, read in reads.items():
            db = Metered(api.services.db)
            assert await read(db), name
            assert db.pages < 120, (name, statistics)
        await sql.execute("ANALYZE")

import math
import re
import time

import pytest

from api.calls import Call
from api.console.reads import activity, progress
from streams.reading import search
from systems.model import overview
from systems.model.activity import Window
from tests.api.console.visitor import halted_system
from tests.support.postgres import age_the_log
from tests.support.waiting import until

ATTEMPTS = """
INSERT INTO inorder.attempts (tenant, system, id, version, kind, event_id, position,
    last_position, previous_position, lane, events, attempt, error, duration_us)
SELECT 'default', slot, $2::bigint + n * $3::bigint, 0, 'd', 'evt', n, n, n - 1, 0, 1, 1,
    CASE WHEN n > $5 THEN 'HTTP 500' END, n * 1000
FROM generate_series(1, $4::int) n, inorder.systems s WHERE s.id = $1
"""


def positions(page):
    return [int(n) for n in re.findall(r'"Position" class="right">(\d+)', page.html)]


def next_page(page):
    return next((each["href"] for _, each in page.elements if each.get("rel") == "next"), None)


async def test_the_overview_puts_trouble_first_and_pages(api, operator, receiver):
    assert "Three steps to a first delivery" in (await operator.open("/")).text
    stopped = [await api.system(name=f"a{n:02}", start=False) for n in range(26)]
    running = await api.system(name="b_%")
    halted = await halted_system(api, receiver, "user", name="z")
    retrying = await api.system(receiver.url, "other", name="y", retry={"schedule": [600]})
    await api.publish("other/kind", count=5)
    await retrying.retrying()

    first = await operator.open("/")
    second = await operator.open(next_page(first))
    listed = re.findall(r'<tr id="(\w+)"', first.html + second.html)
    assert listed == [each.id for each in (halted, retrying, running, *stopped)]
    assert "All 29 Halted 1 Retrying 1 Running 1 Stopped 26" in first.text
    # Its lag is 7, but its topic leaves 5 of those out.
    assert "z HTTP 503 Service Unavailable Halted 2 " in first.text
    assert "1 event delivered, 1 failed request" in first.html
    for query, found in (
        ("q=B_%25", running),
        ("state=halted", halted),
        (f"q={halted.id}", halted),
    ):
        assert re.findall(r'<tr id="(\w+)"', (await operator.open(f"/?{query}")).html) == [found.id]
    assert (await operator.open("/?page=9")).path == "/?page=2"


async def test_a_system_says_what_is_wrong_and_whether_the_email_was_sent(
    api, operator, receiver, mail
):
    mail.refusing = "451 Try later"
    system = await halted_system(api, receiver)
    await system.until(lambda status: status["alert"]["error"])
    text = (await operator.open(f"/systems/{system.id}")).text
    for words in (
        "2 events are pending",
        "Blocking event user/created at position 2",
        "HTTP 503 Service Unavailable · Show the requestDown for maintenance",
        "Next retry None until you press Start",
        "has not been sent yet",
        "Try later",
    ):
        assert words in text
    mail.refusing = None
    await system.until(lambda status: status["alert"]["state"] == "sent")
    await api.patch(system.path, {"retry": {"schedule": [3000]}})
    await system.start()
    await system.retrying()
    text = (await operator.open(f"/systems/{system.id}")).text
    assert "Last email Sent" in text and re.search(r"Next retry in \d\d min", text)


async def test_a_backlog_that_takes_long_to_count_is_shown_as_a_bound(
    api, operator, receiver, monkeypatch
):
    await api.system(receiver.url, "user", start=False)
    await api.publish("user/a", "other/b", count=600)
    monkeypatch.setattr(overview, "_COUNTING_SECONDS", math.inf)
    assert "Stopped 600 " in (await operator.open("/")).text
    monkeypatch.setattr(overview, "_COUNTING_SECONDS", -1)
    assert "Stopped up to 1,200 " in (await operator.open("/")).text


async def test_charts_count_exactly_or_say_that_they_stopped(api, sql):
    system, call = await api.system(), await Call.begin(api.services, api.key, None)
    an_hour_ago = (int(time.time()) // 3600 - 1) * 3600 * 10**6
    await sql.execute(ATTEMPTS, system.id, an_hour_ago, 1, 100, 97)
    [whole] = [b for b in await activity(call, system.id, Window("", 3600, 4)) if b.events]
    assert whole[1:] == (97, 3, 95, False, False)
    [cut] = [b for b in await activity(call, system.id, Window("", 3600, 4, most=10)) if b.events]
    assert (cut.failures, cut.more_events, cut.more_failures) == (3, True, False)


async def test_the_estimate_follows_the_speed_of_deliveries(api, sql):
    system, call = await api.system(start=False), await Call.begin(api.services, api.key, None)
    await system.start()
    await api.publish(count=100)
    assert await progress(call, system.id, 0, 100) == (0, pytest.approx(0, abs=600), None, False)
    # 25 deliveries from now on, at two a second. The burst before them is no inflow.
    now = await sql.fetchval("SELECT (extract(epoch FROM now()) * 1e6)::bigint")
    await sql.execute(ATTEMPTS, system.id, now - 500_000, 500_000, 25, 25)
    measured = await progress(call, system.id, 25, 75)
    assert (measured.percent, measured.seconds_left) == (25, 37.5)
    await api.publish(count=1000)
    assert (await progress(call, system.id, 25, 1075)).losing


async def test_events_are_browsed_newest_first(api, operator):
    receipts = await api.publish("user/a_b", "user/aXb", "person/seen", count=20)
    first = await operator.open("/events?topic=USER")
    second = await operator.open(next_page(first))
    assert positions(first) + positions(second) == [n for n in range(60, 0, -1) if n % 3]
    assert next_page(second) is None
    assert positions(await operator.open("/events?topic=*/a_*")) == list(range(58, 0, -3))
    assert "person/seen" in (await operator.open(f"/events?id={receipts[2]['id']}")).text
    assert "empty part" in (await operator.open("/events?topic=a,,b", 422)).text


async def test_one_box_finds_events_by_key_type_position_id_or_time(api, operator):
    await api.publish("user/user.created", key="customer 7")
    [second] = await api.publish("invoice/paid", key="other")
    await api.publish("invoice/paid", key="customer 7")
    for query, found in (
        ("q=customer+7", [3, 1]),
        ("q=user.created", [1]),
        ("q=2", [2]),
        (f"q={second['id']}", [2]),
        ("q=2100-01-01+10:00", [3, 2, 1]),
        ("q=2020-01-01", []),
        ("q=customer+7&topic=invoice&since=2020-01-01&until=2100-01-01", [3]),
        ("q=customer+7&until=2020-01-01", []),
    ):
        assert positions(await operator.open(f"/events?{query}")) == found, query
    assert "day and month" in (await operator.open("/events?since=1/2/2026", 422)).faults["since"]


async def test_an_owner_can_page_past_a_stretch_without_its_events(
    api, receiver, visitor, monkeypatch
):
    monkeypatch.setattr(search, "_MOST_TO_EXAMINE", 4)
    system = await api.system(receiver.url, webhook={"match": {"app": ["web"]}})
    for count, app in ((1, "web"), (8, "other"), (2, "web")):
        await api.publish(count=count, attributes={"app": app})
    owner = await visitor((await api.new_key("read", systemId=system.id)).key)
    seen, path = [], "/events"
    while path:
        page = await owner.open(path)
        seen, path = [*seen, positions(page)], next_page(page)
    assert seen == [[11, 10], [], [1]]


async def test_an_owners_pages_end_where_retention_has_cut_the_log(
    api, node, sql, visitor, monkeypatch
):
    monkeypatch.setattr(search, "_MOST_TO_EXAMINE", 4)
    system = await api.system()
    await api.publish(count=7)
    await age_the_log(sql)
    await api.publish(count=3)
    await api.patch("/api/tenants/default", {"retentionDays": 1})
    await node(role="worker", prune_seconds=0.1)
    await until(lambda: sql.fetchval("SELECT pruned = 7 FROM inorder.tenants"))
    owner = await visitor((await api.new_key("read", systemId=system.id)).key)
    assert next_page(await owner.open("/events")) is None


async def test_indenting_does_not_inflate_a_deep_event(api, operator):
    data = f"{'[' * 60}{'1,' * 20_000}1{']' * 60}"
    await api.post("/api/events", data=f'{{"stream":"s","type":"t","id":"e","data":{data}}}')
    assert data in (await operator.open("/event?id=e")).html


async def test_a_halted_system_says_what_will_restart_it(api, operator, receiver):
    system = await halted_system(api, receiver, autoRestartSeconds=3600)
    assert "restarts automatically" in (await operator.open(f"/systems/{system.id}/skip")).text
    await api.delete(system.webhook_path())
    text = (await operator.open(f"/systems/{system.id}")).text
    assert "No webhook yet" in text and "Press Start" not in text


async def test_an_event_shows_its_state_in_each_system(api, operator, receiver):
    receiver.respond = lambda sent: 500 if sent.path == "/down" else 200
    down = f"{receiver.url}/down"
    served = await api.system(receiver.url, name="served")
    rewound = await api.system(receiver.url, name="rewound")
    parking = await api.system(down, name="parking", onFailure="park")
    dropping = await api.system(down, name="dropping", onFailure="park")
    stuck = await api.system(down, name="stuck")
    jumped = await api.system(receiver.url, name="jumped", start=False)
    await api.system(receiver.url, name="paused", start=False)
    await api.system(receiver.url, "person", name="elsewhere")
    body = b'{"stream":"user","type":"a","id":"e","data":{"n":90071992547409931.10}}'
    await api.post("/api/events", data=body)
    await api.system(receiver.url, name="late")
    for system in (served, rewound, parking, dropping):
        await system.caught_up()
    await stuck.halted()
    await api.delete(f"{dropping.path}/parked/e")
    await rewound.stop()
    for system in (jumped, rewound):
        await system.post("seek", {"to": "end"})

    page = await operator.open("/event?id=e")
    assert "90071992547409931.10" in page.text
    assert dict(re.findall(r"<bdi>(\w+)</bdi></a>.*?</svg>([\w ]+)", page.html, re.DOTALL)) == {
        "served": "Delivered",
        "rewound": "Delivered",
        "parking": "Parked",
        "dropping": "Passed over",
        "stuck": "Blocking",
        "jumped": "Passed over",
        "paused": "Pending",
        "elsewhere": "Filtered out",
        "late": "Passed over",
    }


async def test_replay_beside_one_webhook_goes_to_that_one_only(api, operator, receiver):
    system = await api.system(f"{receiver.url}/a")
    await system.add_webhook(f"{receiver.url}/b")
    await api.publish(id="e")
    await system.caught_up()
    links = [link for link in (await operator.open("/event?id=e")).links if "/replay?" in link]
    chosen = [(await operator.open(link)).fields["webhookId"] for link in links]
    assert sorted(chosen) == sorted(each["id"] for each in system.webhooks)
    assert "1 replay queued" in (await operator.fill(links[0], {})).text


async def test_the_preview_suggests_warns_and_lists_matches(api, operator, visitor):
    await api.publish("user/mfa.enabled", "person/created", attributes={"app": "web"})
    await api.publish("user/mfa.disabled")

    path = f"/systems/{(await api.system()).id}/topic-preview"

    async def preview(topic, match="", who=operator):
        return await who.post(path, {"topic": topic, "match": match})

    page = await preview("person, mfa.e")
    offered = [each["data-topic"] for tag, each in page.elements if tag == "button"]
    assert offered == ["person, user/mfa.enabled"]
    assert "mfa.e is read as a stream" in page.text and "person is read" not in page.text
    assert re.findall(r"#(\d)", (await preview("user/mfa.*,")).text) == ["3", "1"]
    assert re.findall(r"#(\d)", (await preview("user", '{"app": ["web"]}')).text) == ["1"]
    assert "The topic part 'us*' must begin" in (await preview("us*")).text
    manager = await visitor((await api.new_key("manage")).key)
    assert "#" not in (await preview("user", who=manager)).text

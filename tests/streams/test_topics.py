import random
from urllib.parse import quote

import pytest

from base.errors import Invalid
from streams.topics import parse_topic
from tests.support.waiting import until

KINDS = [
    "person/created",
    "user/mfa.enabled",
    "user/MFA.Disabled",
    "user/mfa",
    "user/a_b.c",
    "user/aXb.c",
    "user/100%",
    "user/100x",
    "user/back\\slash",
    "billing/invoice.paid",
    "shop/invoice.paid",
    "shop/old/invoice.paid",
    "us_r/x",
    "user/x",
]
TOPICS = {
    "*": KINDS,
    " Person , BILLING ": ["person/created", "billing/invoice.paid"],
    "user/mfa.*": ["user/mfa.enabled", "user/MFA.Disabled"],
    "user / mfa.disabled, user/mfa.d*": ["user/MFA.Disabled"],
    "*/invoice.paid": ["billing/invoice.paid", "shop/invoice.paid"],
    "shop/old/*": ["shop/old/invoice.paid"],
    "shop/*": ["shop/invoice.paid", "shop/old/invoice.paid"],
    "user/a_b.*": ["user/a_b.c"],
    "user/100%": ["user/100%"],
    "user/back\\*": ["user/back\\slash"],
    "us_r": ["us_r/x"],
    "not.yet": [],
}


async def test_delivery_pull_and_the_cursor_agree_on_what_a_topic_matches(api, receiver):
    systems = [
        await api.system(f"{receiver.url}/{n}", topic, start=False)
        for n, topic in enumerate(TOPICS)
    ]
    await api.publish(*KINDS)
    for n, (topic, kinds) in enumerate(TOPICS.items()):
        positions = [KINDS.index(kind) + 1 for kind in kinds]
        pulled = await api.get(f"/api/events?topic={quote(topic)}")
        assert ([e["position"] for e in pulled["data"]], pulled["next"]) == (positions, len(KINDS))
        cursor = (await systems[n].status())["cursor"]
        assert cursor == (positions[0] - 1 if positions else len(KINDS)), topic
        await systems[n].start()
        await systems[n].caught_up()
        assert receiver.sent(f"/{n}") == positions, topic


async def test_each_kind_of_part_wakes_an_idle_system(api, receiver):
    topics = ["user", "user/mfa.*", "*/mfa.enabled", "*/mfa*", "user/MFA.enabled", "*"]
    for n, topic in enumerate(topics):
        await api.system(f"{receiver.url}/{n}", topic)
    for count in (1, 2, 3):
        await api.publish("user/Mfa.Enabled")
        await receiver.wait_for(count * len(topics))
    assert all(receiver.sent(f"/{n}") == [1, 2, 3] for n in range(len(topics)))


@pytest.mark.parametrize(
    "topic",
    ["", " ", "a,", ",a", "us*", "a b", "user/", "/x", "user/*x", "user/a*b*", "é", "a" * 5000],
)
def test_a_malformed_topic_is_refused(topic):
    with pytest.raises(Invalid, match="`topic`"):
        parse_topic(topic)


async def test_a_changed_topic_applies_to_later_events_only(api, receiver):
    system = await api.system(receiver.url, "a", start=False)
    await api.publish("a/x", "b/x")
    await api.patch(system.webhook_path(), {"topic": "c"})
    await api.patch(system.webhook_path(), {"topic": "b"})
    await api.publish("a/x", "b/x", "c/x")
    await api.patch(system.webhook_path(), {"match": {"app": ["web"]}})
    await api.publish("b/x")
    await api.publish("b/x", attributes={"app": "web"})
    await system.start()
    await system.caught_up()
    assert receiver.sent() == [1, 4, 7]

    await system.stop()
    await system.post("seek", {"to": "beginning"})
    await system.start()
    await system.caught_up()
    assert receiver.sent() == [1, 4, 7] * 2


async def test_events_and_match_narrow_a_webhook(api, receiver):
    odd = 'a"b\\ $x é'
    match = {"clientId": ["web", odd], odd: ["1"]}
    system = await api.system(
        receiver.url, None, webhook={"events": ["paid", "sent"], "match": match}
    )
    assert system.webhooks[0]["topic"] == "*/paid, */sent"
    for attributes in (
        {"clientId": "web", odd: "1"},
        {"clientId": "WEB", odd: "1"},
        {"clientId": "web"},
        None,
        {"clientId": odd, odd: "1", "more": "x"},
    ):
        await api.publish("a/paid", "b/other", attributes=attributes)
    await system.caught_up()
    assert receiver.sent() == [1, 9]


async def test_a_sparse_topic_is_found_across_wide_windows(api, receiver):
    rng = random.Random(1)
    kinds = rng.choices(["a/noise", "a/rare", "b/rare", "b/noise"], [3000, 1, 1, 3000], k=30_000)
    kinds[20_000:21_500] = ["b/rare"] * 1500
    for start in range(0, len(kinds), 10_000):
        await api.publish(*kinds[start : start + 10_000])
    options = {"webhook": {"startFrom": "beginning"}, "batch": {"maxEvents": 1000}}
    await (await api.system(receiver.url, "*/rare", **options)).caught_up()
    assert receiver.accepted() == [n for n, kind in enumerate(kinds, 1) if kind.endswith("rare")]


async def test_a_cursor_moves_over_what_does_not_match_and_stays_there(api, receiver, sql):
    system = await api.system(receiver.url, "user", webhook={"match": {"app": ["web"]}})
    await api.publish(count=5000)
    assert (await system.caught_up())["cursor"] == 5000
    await api.publish(attributes={"app": "web"})
    [delivery] = await receiver.wait_for(1)
    assert (delivery.position, delivery.headers["inorder-previous-position"]) == (5001, "0")

    await api.publish(count=5000)
    stored = "SELECT position = 10001 FROM inorder.cursors"
    await until(lambda: sql.fetchval(stored), "the scan to be recorded")

import base64
import re
from urllib.parse import quote

from aiohttp import web

from tests.api.console.visitor import MARKUP, TAG, halted_system
from tests.support.waiting import until

EVERY_SETTING = {
    "name": "billing",
    "ownerEmail": "pay@example.com",
    "retry.schedule": "0.25, 2592000",
    "retry.on": "any",
    "timeoutSeconds": "2.5",
    "onFailure": "park",
    "haltAfter": "",
    "autoRestartSeconds": "60",
    "maxRequestsPerSecond": "0.001",
    "alertEmails": "a@example.com, b@example.com",
    "warnAfterSeconds": "90",
    "scope.topic": "user, invoice/paid",
    "scope.match": '{"customer":["é"]}',
    "lanes": "16",
    "laneBy": "stream",
    "batch": "on",
    "batch.maxEvents": "7",
    "batch.maxBytes": "16777216",
    "batch.maxWaitMs": "5",
}


def page_of(system, rest=""):
    return f"/systems/{system.id}{rest}"


async def test_every_setting_is_saved_and_shown_again(api, operator):
    system = await api.system()
    await operator.fill(page_of(system, "/settings"), EVERY_SETTING)
    status = await system.status()
    assert status["retry"] == {"schedule": [0.25, 2592000], "on": "any"}
    assert status["batch"] == {"maxEvents": 7, "maxBytes": 16777216, "maxWaitMs": 5}
    assert status["scope"] == {"topic": "user, invoice/paid", "match": {"customer": ["é"]}}
    assert (status["haltAfter"], status["lanes"], len(status["alertEmails"])) == (None, 16, 2)
    assert (await operator.open(page_of(system, "/settings"))).fields.items() >= (
        EVERY_SETTING.items()
    )
    await operator.fill(page_of(system, "/settings"), {"timeoutSeconds": "3"})
    assert (await system.listed("history"))[0]["detail"]["fields"] == ["timeoutSeconds"]


async def test_saving_an_untouched_form_changes_nothing(api, operator, receiver):
    webhook = {"description": "a\r\nb", "basicAuth": {"username": "", "password": "token"}}
    system = await api.system(receiver.url, "user,\nperson", name="a\nb", webhook=webhook)
    before = await system.listed("history")
    await operator.fill(page_of(system, "/settings"), {})
    await operator.fill(system.webhook_path().removeprefix("/api"), {})
    assert await system.listed("history") == before


async def test_a_password_without_a_user_name_can_be_removed(api, operator, receiver):
    system = await api.system(
        receiver.url, webhook={"basicAuth": {"username": "", "password": "a"}}
    )
    await operator.fill(system.webhook_path().removeprefix("/api"), {"removeBasicAuth": "on"})
    await operator.post(page_of(system, "/test"))
    assert "authorization" not in receiver.requests[0].headers


async def test_an_error_is_shown_beside_its_field_and_keeps_what_was_typed(api, operator, receiver):
    system = await api.system()
    webhook = {"url": receiver.url, "topic": "user", "description": MARKUP}
    cases = [
        ("/new-system", EVERY_SETTING, name, value, message)
        for name, value, message in (
            ("name", "", "Name is empty"),
            ("ownerEmail", MARKUP, "is not one plain address"),
            ("retry.schedule", "1, soon", "Retry schedule must be a number"),
            ("timeoutSeconds", "301", "Timeout must be at most 300."),
            ("timeoutSeconds", "nan", "Timeout must be"),
            ("haltAfter", "1.5", "must be a whole number"),
            ("lanes", "257", "Lanes must be at most 256."),
            ("alertEmails", "a@example.com b", "is not one plain address"),
            ("scope.topic", "", "is empty"),
            ("scope.match", '{"a": "b"}', "must be"),
            ("batch.maxEvents", "0", "must be at least 1."),
        )
    ] + [
        (page_of(system, "/new-webhook"), webhook, name, value, message)
        for name, value, message in (
            ("url", "ftp://example.com", "URL must begin with http"),
            ("topic", "user,,person", "Topic has an empty part"),
            ("match", "{nope", "not valid JSON"),
            ("match", '{"a": "b"}', "Attribute filter"),
            ("startFrom", "yesterday", "Start from must be"),
            ("headers", "no colon", "line 1 has no colon"),
            ("headers", "Webhook-Id: 1", "one that Inorder sets"),
            ("secret", "short", "Secret"),
            ("basicAuth.username", "a:b", "has a : in its user name"),
        )
    ]
    for path, good, name, value, message in cases:
        page = await operator.fill(path, good | {name: value}, status=422)
        assert list(page.faults) == [name] and message in page.faults[name], page.faults
        assert page.fields.items() >= (good | {name: value}).items()
    assert [each["webhooks"] for each in await api.listed("/api/systems")] == [[]]


async def test_secrets_are_shown_once_and_kept_when_left_empty(api, operator, receiver):
    system = await api.system()
    given = {"basicAuth.username": "ada", "basicAuth.password": "pass€", "headers": "X-A: b:c"}
    created = await operator.fill(
        page_of(system, "/new-webhook"), {"url": receiver.url, "topic": "*", **given}
    )
    [secret] = re.findall(r"whsec_[\w+/=]+(?=</pre>)", created.html)
    editor = page_of(system, f"/webhooks/{(await system.listed('webhooks'))[0]['id']}")
    await operator.fill(editor, {"url": f"{receiver.url}/moved"})
    assert "Accepted HTTP 200" in (await operator.post(page_of(system, "/test"))).text
    [kept] = receiver.at("/moved")
    assert kept.headers["x-a"] == "b:c"
    assert base64.b64decode(kept.headers["authorization"][6:]).decode() == "ada:pass€"
    rotated = await operator.fill(f"{editor}/rotate-secret", {})
    [new_secret] = re.findall(r"whsec_[\w+/=]+(?=</pre>)", rotated.html)
    assert new_secret != secret
    assert "overlap seconds: 86400 " in (await operator.open(page_of(system, "/history"))).text
    for page in (await operator.crawl()).values():
        assert not any(each in page.html for each in (secret, new_secret, "pass€", "b:c"))
    await operator.fill(editor, {"basicAuth.username": "", "removeHeaders": "on"})
    await operator.post(page_of(system, "/test"))
    assert receiver.requests[-1].headers.keys().isdisjoint({"x-a", "authorization"})


async def test_skip_replay_stop_seek_and_delete(api, operator, receiver):
    system = await halted_system(api, receiver)
    [skip] = [link for link in (await operator.open(page_of(system))).links if "/skip" in link]
    wrong = await operator.fill(skip, {"eventId": "other"}, status=422)
    assert "does not block" in wrong.faults["eventId"]
    assert "ready to start again" in (await operator.fill(skip, {})).text
    receiver.respond = 200
    await operator.post(page_of(system, "/start"))
    await system.caught_up()
    assert "1 replay queued" in (await operator.fill(page_of(system, "/parked/replay"), {})).text
    await until(lambda: receiver.accepted() == [1, 3, 2], receiver.accepted)

    assert "Stop the system first" in (await operator.open(page_of(system, "/seek"))).text
    await operator.fill(page_of(system, "/stop"), {})
    await api.publish(count=4)
    back = await operator.open(page_of(system, "/seek?to=beginning"))
    assert "will be sent 3 events from the past" in back.text
    forward = await operator.open(page_of(system, "/seek?to=end"))
    assert "will not get 4 events" in forward.text
    assert "log ends" in (await operator.open(page_of(system, "/seek?to=99"), 422)).faults["to"]
    # What was confirmed is what happens, although the end has moved since.
    await api.publish()
    await operator.post(page_of(system, "/seek"), forward.fields)
    assert (await system.status())["cursor"] == 7

    await operator.fill(page_of(system, "/delete"), {})
    await api.refused(404, "GET", system.path)


async def test_a_seek_says_when_it_has_stopped_counting(api, operator, receiver):
    match = {"match": {"app": ["web"]}}
    system = await api.system(receiver.url, start=False, webhook=match)
    await api.publish(count=3, attributes={"app": "web"})
    await api.publish(count=2)
    path = page_of(system, "/seek?to=end")
    assert "will not get 3 events" in (await operator.open(path)).text
    await api.publish(count=10_000)
    assert re.search(r"will not get at least \d events?", (await operator.open(path)).text)


async def test_discard_replay_one_and_remove_a_webhook(api, operator, receiver):
    receiver.respond = 500
    system = await api.system(receiver.url, onFailure="park")
    await api.publish(count=2)
    await system.caught_up()
    receiver.respond = 200
    links = (await operator.open(page_of(system, "/parked"))).links
    await operator.fill(next(link for link in links if "/discard?" in link), {})
    await operator.fill([link for link in links if "/replay?" in link][1], {})

    async def none_parked():
        return not await system.listed("parked")

    await until(none_parked)
    assert receiver.accepted() == [2]
    removed = await operator.fill(f"{system.webhook_path().removeprefix('/api')}/remove", {})
    assert "No webhook yet" in removed.text


async def test_the_catalogue_and_retention_can_be_edited(api, operator):
    kind = {"stream": "user", "type": "created", "schema": '{"required": ["email"]}'}
    refused = await operator.fill("/catalogue/describe", kind | {"example": "{}"}, status=422)
    assert "does not satisfy" in refused.faults["example"]
    await operator.fill("/catalogue/describe", kind | {"example": '{"email": 1.10}'})
    await operator.fill("/catalogue/describe?stream=user&type=created", {"description": "New"})
    assert 'New Example{ "email": 1.10 }' in (await operator.open("/catalogue")).text
    await api.refused(422, "POST", "/api/events", {"stream": "user", "type": "created", "data": {}})
    await operator.fill("/tenants/default", {"retentionDays": "30"})
    assert (await api.get("/api/tenants/default"))["retentionDays"] == 30


async def test_markup_stays_text_on_every_page(api, operator, receiver):
    webhook = {"description": MARKUP, "match": {MARKUP: [MARKUP]}}
    receiver.respond = lambda _: web.Response(status=500, text=MARKUP)
    system = await api.system(f"{receiver.url}/{TAG}", f"*/{TAG}", name=MARKUP, webhook=webhook)
    for id in (TAG, ".."):
        await api.publish(
            f"user/{TAG}", id=id, key=MARKUP, data=MARKUP, attributes={MARKUP: MARKUP}
        )
    await system.halted()
    manager = await api.new_key("manage", name=MARKUP)
    await manager.post(f"{system.path}/skip", {"eventId": TAG})
    await system.start()
    await system.halted()
    await operator.fill(
        "/catalogue/describe", {"stream": "user", "type": TAG, "description": MARKUP}
    )

    pages = await operator.crawl()
    assert len(pages) > 30
    assert MARKUP in pages["/"].text and f"request{MARKUP}" in pages[page_of(system)].text
    others = [
        await operator.post(
            page_of(system, "/topic-preview"), {"topic": f"*/{TAG}, x/{TAG}, user"}
        ),
        await operator.post(page_of(system, "/test")),
        await operator.open(f"/?q={quote(MARKUP)}"),
        await operator.open(f"/event?id=`{quote(MARKUP)}`", 404),
    ]
    for page in (*pages.values(), *others):
        assert "default-src 'none'; script-src 'self';" in page.headers["Content-Security-Policy"]
        for _, attributes in page.elements:
            assert not any("data-injected" in name for name in attributes), page.path
            assert attributes.get("src", "/static/").startswith("/static/"), page.path

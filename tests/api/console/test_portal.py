"""What the owner of a scoped system can do and see after using a sign-in link."""

import json
import re
from urllib.parse import quote

import pytest
from aiohttp import web
from playwright.async_api import expect

from api.console.pages import ROUTES
from tests.api.console.browser import button, heading, needs_chromium
from tests.support.receiver import Receiver

SCOPE = {"topic": "invoice, user/created", "match": {"customer": ["acme"]}}
MINE, THEIRS = {"customer": "acme"}, {"customer": "outsider"}


async def describe(api, kind, **details):
    await api.call("PUT", f"/api/event-types/{kind}", details)


@pytest.mark.parametrize("by_link", [True, False])
async def test_nothing_outside_the_scope_shows_on_any_page(api, receiver, visitor, by_link):
    receiver.respond = 500
    await api.system(f"{receiver.url}/outsider", name="outsider")
    system = await api.system(receiver.url, scope=SCOPE, onFailure="park", start=False)
    await describe(api, "invoice/paid", example={"total": 1}, description="Mine")
    for kind in ("user/outsider.seen", "outsider/paid"):
        await describe(api, kind, example={"outsider": 1}, description="outsider")
    await api.publish("invoice/paid", id="mine", key="shared", attributes=MINE)
    outside = {"key": "shared", "data": "outsider"}
    await api.publish("invoice/paid", id="outsider-1", attributes=THEIRS, **outside)
    await api.publish("user/outsider.seen", id="outsider-2", attributes=MINE, **outside)
    await api.publish("outsider/paid", id="outsider-3", attributes=MINE, **outside)
    await system.start()
    await system.caught_up()
    await system.stop()
    home, owner = f"/systems/{system.id}", await visitor()
    if by_link:
        await owner.use_link((await system.post("links"))["url"])
    else:
        await owner.sign_in((await api.new_key("read", "manage", systemId=system.id)).key)

    pages = list((await owner.crawl()).values())
    assert {"/event?id=mine", "/catalogue", f"{home}/new-webhook"} <= {p.path for p in pages}
    for text in ("shared", "paid", "2", "3", "4", "*", "user", "2100-01-01"):
        pages.append(await owner.open(f"/events?q={quote(text)}"))
    for topic in ("*", "", "outs", "user/", "user/outsder.seen", "outsder", "paid", "*/paid"):
        pages.append(await owner.post(f"{home}/topic-preview", {"topic": topic}))
        assert set(re.findall(r"#(\d)", pages[-1].text)) <= {"1"}
    pages.append(await owner.fill(f"{home}/new-webhook", {"url": receiver.url, "topic": "outsder"}))
    # Every other route too, so that a new page is covered without a link to it.
    ids = {"system_id": system.id, "webhook_id": system.webhooks[0]["id"], "tenant_id": "default"}
    for route in ROUTES:
        path = re.sub(r"{(\w+)}", lambda name: ids.get(name[1], "1"), route.path)
        if route.method == "GET":
            pages.append(await owner.send("GET", path))
    for page in pages:
        assert page.status < 500, page.path
        assert "outsider" not in page.html, page.path

    for id in ("outsider-1", "outsider-2", "outsider-3"):
        await owner.open(f"/event?id={id}", 404)
        assert "/event?" not in (await owner.open(f"/events?q={id}")).html
        await owner.post(f"{home}/replay", {"eventId": id}, 422)
    await owner.post(f"{home}/test", {"type": "outsider/paid"}, 422)
    await owner.post(f"{home}/links", {"expiresInSeconds": "60"}, 403)
    await owner.fill(f"{home}/settings", {"scope.topic": "*"}, 403)
    await owner.fill(f"{home}/settings", {"name": "renamed"})
    assert (await system.status())["scope"] == SCOPE


async def test_types_can_be_picked_without_scripts(api, receiver, visitor):
    await api.publish("invoice/paid", "invoice/voided", "user/created")
    system, owner = await api.system(scope=SCOPE), await visitor()
    await owner.use_link((await system.post("links"))["url"])
    ticked = {"pick:invoice/paid": "on", "pick:user/created": "on"}
    typed = {"url": receiver.url, "topic": "User/Created"}
    await owner.fill(f"/systems/{system.id}/new-webhook", typed | ticked)
    assert (await system.listed("webhooks"))[0]["topic"] == "User/Created, invoice/paid"


async def test_an_owner_who_changes_the_origin_is_asked_for_credentials(
    api, receiver, visitor, stack
):
    secrets = {"basicAuth": {"username": "u", "password": "p"}, "headers": {"X-Key": "k"}}
    system, owner = await api.system(receiver.url, webhook=secrets), await visitor()
    await owner.use_link((await system.post("links"))["url"])
    other = await stack.enter_async_context(Receiver())
    path, moved = system.webhook_path().removeprefix("/api"), {"url": f"{other.url}/new"}
    assert "again" in (await owner.fill(path, moved, 422)).faults["basicAuth.username"]
    moved["basicAuth.password"] = "new"
    assert "again" in (await owner.fill(path, moved, 422)).faults["headers"]
    await owner.fill(path, moved | {"removeHeaders": "on"})
    assert (await api.get(system.webhook_path()))["url"] == moved["url"]


@needs_chromium
async def test_a_customer_sets_up_an_endpoint_from_a_link(page, api, receiver):
    await describe(api, "invoice/paid", example={"total": 12})
    await api.publish("invoice/voided", "user/created")
    system = await api.system(scope=SCOPE, start=False)
    await page.goto((await system.post("links"))["url"])
    await button(page, "Sign in").click()
    await page.get_by_role("link", name="Add a webhook").first.click()
    await page.get_by_label("URL", exact=True).fill(receiver.url)
    for kind in ("invoice/voided", "invoice/paid", "user/created", "invoice/voided"):
        await page.get_by_label(kind).click()
    await expect(page.get_by_label("Topic")).to_have_value("invoice/paid, user/created")
    await button(page, "Add the webhook").click()
    await page.get_by_role("link", name="Continue").click()
    await page.get_by_role("link", name="Test…").click()
    await page.get_by_label("Event").select_option("invoice/paid")
    await button(page, "Send the test").click()
    await button(page, "Start").click()
    await expect(heading(page, "Caught up")).to_be_visible()
    assert json.loads(receiver.requests[0].body)["data"] == {"total": 12}

    await page.get_by_role("link", name="Settings").click()
    await page.get_by_label("Lanes").fill("4")
    await button(page, "Save").click()
    confirmation = page.get_by_label("does not rely on a single position")
    await expect(confirmation).to_be_focused()
    await confirmation.check()
    await button(page, "Save").click()
    await system.until(lambda status: status["lanes"] == 4)


async def test_a_narrowed_scope_hides_what_was_sent_before(api, receiver, visitor):
    receiver.respond = lambda _: web.Response(status=500, text="concealed")
    system, owner = await api.system(receiver.url, onFailure="park"), await visitor()
    await api.publish("user/concealed", key="concealed", data="concealed")
    await system.caught_up()
    await owner.use_link((await system.post("links"))["url"])
    before = await owner.crawl()
    assert sum("concealed" in page.html for page in before.values()) >= 4
    await api.patch(system.path, {"scope": SCOPE})
    for path in before | await owner.crawl():
        page = await owner.send("GET", path)
        assert page.status < 500 and "concealed" not in page.text.replace(path, ""), path

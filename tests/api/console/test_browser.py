"""The console in a real Chromium."""

import asyncio

from playwright.async_api import expect
from standardwebhooks import Webhook

from tests.api.console.browser import button, heading, needs_chromium, sign_in
from tests.api.console.visitor import MARKUP, halted_system, hang_up
from tests.support.mail import text_of
from tests.support.nodes import node_in_process
from tests.support.proxy import Proxy

pytestmark = needs_chromium


async def test_from_a_new_system_through_the_alert_to_caught_up(page, node, receiver, mail):
    api = await node()
    await api.post("/api/tenants", {"id": "acme"})
    acme, gate = api.using(tenant="acme"), asyncio.Event()
    await acme.publish("user/created", "person/created")

    async def respond(sent):
        if sent.position > 32:
            await gate.wait()
        return 200 if sent.path == "/new" else 404

    receiver.respond = respond
    await page.goto(api.url)
    await sign_in(page, api.key)
    await page.get_by_text("Tenant default").click()
    await page.get_by_role("link", name="acme").click()
    await page.get_by_role("link", name="Create a system").click()
    await page.get_by_label("Name", exact=True).fill("crm")
    await page.get_by_label("Owner's email").fill("ops@example.com")
    await page.get_by_text("Scope, alerts, retries and speed").click()
    await page.get_by_label("Timeout").fill("300")
    await button(page, "Create the system").click()

    await page.get_by_label("URL", exact=True).fill(f"{receiver.url}/old")
    await page.get_by_label("Topic").fill("use")
    await expect(page.get_by_text("no such stream has been seen")).to_be_visible()
    await button(page, "user").click()
    await expect(page.locator(".matches")).to_contain_text("#1 user/created")
    await button(page, "Add the webhook").click()
    await button(page, "Copy").click()
    await expect(button(page, "Copied")).to_be_visible()
    secret = await page.evaluate("navigator.clipboard.readText()")
    await page.reload()  # It must neither add the webhook again nor show the secret.
    assert secret not in await page.content()
    await button(page, "Start").click()
    await expect(heading(page, "Caught up")).to_be_visible()

    await acme.publish(count=60)
    await expect(heading(page, "Halted: the receiver did not accept")).to_be_visible()
    await expect(page.locator("#failure")).to_contain_text("HTTP 404")
    await button(page, "Sign out").click()
    await expect(heading(page, "Sign in")).to_be_visible()

    [system] = await acme.listed("/api/systems")
    key = (await acme.new_key("read", "manage", systemId=system["id"])).key
    [alert] = await mail.wait_for(1)
    await page.goto("about:blank")
    await page.set_content(text_of(alert, "html"))
    await page.get_by_role("link", name="Open the system").click()
    await sign_in(page, key)
    await page.get_by_role("link", name="Edit the webhook").click()
    await page.get_by_label("URL", exact=True).fill(f"{receiver.url}/new")
    await button(page, "Save").click()
    await button(page, "Start").click()
    await expect(page.get_by_role("progressbar")).to_have_attribute("value", "50")
    await expect(page.locator("#situation")).to_contain_text("30 events are pending")
    gate.set()
    # The heading alone would allow a few fresh events to be still on their way.
    await expect(page.locator("#pending")).to_have_text("0")
    await expect(heading(page, "Caught up")).to_be_visible()
    assert sorted(set(receiver.accepted("/new"))) == list(range(3, 63))
    Webhook(secret).verify(receiver.requests[-1].body, receiver.requests[-1].headers)


async def test_refreshing_keeps_typing_and_ends_with_the_key(page, api):
    key = await api.post("/api/keys", {"name": "support", "scopes": ["read"]})
    await api.system(name="first")
    await page.goto(api.url)
    await sign_in(page, key["key"])
    search = page.get_by_label("Search systems")
    await search.fill("half a wo")
    await api.system(name=MARKUP)
    await expect(page.locator("tbody a")).to_have_text([MARKUP, "first"])
    await expect(search).to_be_focused()
    await expect(search).to_have_value("half a wo")
    await api.delete(f"/api/keys/{key['id']}")
    await expect(heading(page, "Sign in")).to_be_visible()


async def test_long_words_fit_on_a_phone(page, api, receiver):
    long = "W" * 200
    system = await halted_system(api, receiver, f"user, x/{long}", response=long, name=long)
    await api.publish(f"{long[:128]}/{long}", id=long[:128], data=long)
    await page.set_viewport_size({"width": 360, "height": 700})
    await page.goto(api.url)
    await sign_in(page, api.key)
    own = [f"/systems/{system.id}{rest}" for rest in ("", "/history", "/settings", "/new-webhook")]
    others = ["/catalogue", "/keys", "/restart-halted?since=2020-01-01T00:00Z"]
    for path in ("/", "/events", f"/event?id={long[:128]}", *others, *own):
        assert (await page.goto(api.url + path)).ok
        if path.endswith("/new-webhook"):  # Its suggestions arrive after the page.
            await expect(page.locator("#preview")).to_contain_text(long)
        assert await page.evaluate("document.documentElement.scrollWidth") == 360, path


async def test_an_outage_is_announced_and_signs_nobody_out(page, session, database):
    async with (
        Proxy(database) as proxy,
        node_in_process(session, proxy.url, role="api") as api,
    ):
        await page.goto(api.url)
        await sign_in(page, api.key)
        warning = page.get_by_text("This page cannot be refreshed")
        await expect(warning).to_be_hidden()
        proxy.watch = hang_up
        await expect(warning).to_be_visible()
        proxy.watch = None
        await expect(warning).to_be_hidden()
        await expect(heading(page, "Three steps")).to_be_visible()

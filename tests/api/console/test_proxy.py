"""The console, the API's documentation and the links in emails, under a path prefix."""

import pytest
from playwright.async_api import expect

from tests.api.console.browser import button, heading, needs_chromium
from tests.api.console.nginx import NGINX, PREFIX, nginx
from tests.api.console.visitor import halted_system, link_in
from tests.support.client import Api
from tests.support.mail import text_of
from tests.support.nodes import free_port


@needs_chromium
@pytest.mark.skipif(not NGINX, reason="nginx is not installed.")
@pytest.mark.parametrize("strip", [False, True])
async def test_an_owner_recovers_unaided_behind_nginx(
    page, node, session, receiver, mail, tmp_path, strip
):
    port = free_port()
    public = f"http://127.0.0.1:{port}{PREFIX}"
    direct = await node(public_url=public, owner_sign_in=True)
    strays = []
    page.context.on("response", lambda got: got.status in (404, 418) and strays.append(got.url))
    async with nginx(tmp_path, port, direct.url, strip=strip):
        api = Api(session, public)
        await api.post("/api/tenants", {"id": "acme"})
        system = await halted_system(api.using(tenant="acme"), receiver)
        [alert] = await mail.wait_for(1)
        await page.set_content(text_of(alert, "html"))
        await page.locator(f"a[href^='{public}/systems/']").click()
        await button(page, "Email me a sign-in link").click()
        await page.goto(link_in((await mail.wait_for(2))[1]))
        await button(page, "Sign in").click()
        await expect(page.locator(".situation")).to_have_css("border-left-width", "4px")
        assert {cookie["path"] for cookie in await page.context.cookies()} == {PREFIX}

        # The session ends while a form is open. The owner signs in again in another tab.
        await page.get_by_role("link", name="Edit the webhook").click()
        await page.get_by_label("URL", exact=True).fill(f"{receiver.url}/new")
        await page.context.clear_cookies()
        await button(page, "Save").click()
        await button(page, "Email me a sign-in link").click()
        tab = await page.context.new_page()
        await tab.goto(link_in((await mail.wait_for(3))[2]))
        await button(tab, "Sign in").click()
        await expect(button(tab, "Sign out")).to_be_visible()
        await tab.close()
        await button(page, "Continue with my input").click()
        await expect(page.get_by_label("URL", exact=True)).to_have_value(f"{receiver.url}/new")
        await button(page, "Save").click()

        receiver.respond = lambda _: 200
        await button(page, "Start").click()
        await expect(heading(page, "Caught up")).to_be_visible()
        await system.caught_up()
        assert receiver.accepted("/new") == [2, 3]
        await button(page, "Sign out").click()
        await expect(heading(page, "Sign in")).to_be_visible()

        await page.goto(f"{public}/docs")
        await page.get_by_text("List the tenants").click()
        await button(page, "Try it out").click()
        async with page.expect_response(lambda got: "/api/tenants" in got.url) as tried:
            await button(page, "Execute").click()
        assert (await tried.value).status == 401
    assert not strays


async def test_every_address_on_every_page_has_the_prefix(node, receiver, visitor):
    api = await node(public_url=f"https://example.com{PREFIX}")
    person = await visitor(node=api)
    form = (await person.open(f"{PREFIX}/sign-in")).fields | {"key": api.key}
    assert "first delivery" in (await person.post(f"{PREFIX}/sign-in", form)).text
    pages = await person.crawl(PREFIX)
    await (await halted_system(api, receiver)).stop()
    pages |= await person.crawl(f"{PREFIX}/")
    addresses = {
        value
        for page in pages.values()
        for _, attributes in page.elements
        for name, value in attributes.items()
        if name in ("href", "src", "action", "data-preview", "data-settle-at")
    }
    assert len(pages) > 20
    assert {each for each in addresses if not each.startswith((f"{PREFIX}/", "#"))} == set()
    await api.refused(404, "GET", f"{PREFIX}/api/nowhere", headers={"Accept": "text/html"})
    await api.refused(405, "PUT", f"{PREFIX}/api/systems")


async def test_a_prefix_does_not_capture_direct_requests(node):
    api = await node(public_url="https://example.com/api")
    assert await api.get("/api/systems") == await api.get("/api/api/systems")

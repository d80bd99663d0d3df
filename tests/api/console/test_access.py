import re
from dataclasses import replace
from urllib.parse import quote

from aiohttp import ClientSession, CookieJar

from api.console.cookies import SESSION
from api.console.pages import ROUTES
from api.sessions import Session
from tests.api.console.visitor import Visitor, halted_system, hang_up
from tests.support.nodes import node_in_process
from tests.support.proxy import Proxy


def paths(method, system):
    ids = {"system_id": system.id, "webhook_id": system.webhooks[0]["id"]}
    return [
        route.path.format(**ids, key_id="key_1", attempt_id="1-1", tenant_id="default", number=1)
        for route in ROUTES
        if route.method == method and not route.path.startswith("/sign-in")
    ]


async def test_no_page_opens_without_signing_in(api, receiver, visitor):
    system, stranger = await api.system(receiver.url), await visitor()
    for method in ("GET", "POST"):
        assert len(paths(method, system)) > 15
        for path in paths(method, system):
            page = await stranger.send(method, path, allow_redirects=False)
            assert (page.status, page.headers["Location"][:8]) == (303, "/sign-in"), path


async def test_no_post_passes_without_this_sessions_token(api, receiver, visitor, operator):
    system, other = await api.system(receiver.url), await visitor(api.key)
    before = await system.listed("history")
    forgeries = (
        ({}, {}),
        ({"csrf": other.csrf}, {}),
        ({"csrf": "é"}, {}),
        ({"csrf": operator.csrf}, {"Sec-Fetch-Site": "same-site"}),
    )
    for path in paths("POST", system):
        for data, headers in forgeries:
            page = await operator.send("POST", path, data, headers=headers)
            assert (page.status, "came from another site" in page.text) == (403, True), path
    assert await system.listed("history") == before
    assert not receiver.requests
    stranger = await visitor()
    await stranger.post("/sign-in", {"key": api.key}, status=403)


async def test_the_cookie_is_guarded_and_hides_the_key(api, visitor):
    person = await visitor()
    form = (await person.open("/sign-in")).fields | {"key": api.key}
    for origin, secure in ((api.url, False), ("https://inorder.example.com", True)):
        form["csrf"] = (await person.open("/sign-in")).fields["csrf"]
        page = await person.send(
            "POST", "/sign-in", form, headers={"Origin": origin}, allow_redirects=False
        )
        [cookie] = [c for c in page.headers.getall("Set-Cookie") if c.startswith(SESSION.name)]
        assert "HttpOnly" in cookie and "SameSite=Lax" in cookie and api.key not in cookie
        assert ("; Secure" in cookie) == secure


async def test_a_changed_or_expired_cookie_is_no_session(api, session):
    async def status(value):
        headers = {"Cookie": f"{SESSION.name}={value}"}
        async with session.get(api.url, headers=headers, allow_redirects=False) as response:
            return response.status

    def cookie(seconds):
        return replace(SESSION, seconds=seconds).seal(api.services.vault, Session(api.key))

    assert await status(cookie(600)) == 200
    for value in (cookie(-1), cookie(600)[:-8], "v1.", "é"):
        assert await status(value) == 303


async def test_sign_in_refuses_with_a_reason_and_stays_on_this_server(api, visitor):
    person, publisher = await visitor(), await api.new_key("publish")
    for key, reason in (("wrong-key", "not known"), (publisher.key, "needs a key with the scope")):
        page = await person.fill("/sign-in", {"key": key}, status=403)
        assert reason in page.faults["key"] and key not in page.html
    for target in ("//example.com", "/\\example.com", "https://example.com", "/\t/example.com"):
        form = (await person.open(f"/sign-in?next={quote(target)}")).fields | {"key": api.key}
        page = await person.send("POST", "/sign-in", form, allow_redirects=False)
        assert page.headers["Location"] == "/"


async def test_revoking_the_key_or_signing_out_ends_the_session(api, visitor, operator):
    created = await operator.fill("/keys", {"name": "support", "read": "on"})
    [key] = re.findall(r"ino_\w+(?=</pre>)", created.html)
    reader = await visitor(key)
    assert "support in default" in (await reader.open("/")).text
    keys = await operator.open("/keys")
    assert key not in keys.html
    await operator.fill(next(link for link in keys.links if "revoke" in link), {})
    assert (await reader.open("/events")).path == "/sign-in?next=/events"
    await operator.post("/sign-out")
    assert (await operator.open("/")).path == "/sign-in"


async def test_signing_out_in_an_outage_removes_the_cookie_and_says_so(database):
    async with (
        ClientSession(cookie_jar=CookieJar(unsafe=True)) as session,
        Proxy(database) as proxy,
        node_in_process(session, proxy.url, role="api") as api,
    ):
        person = Visitor(session, api.url)
        await person.sign_in()
        proxy.watch = hang_up
        await person.open("/", 503)
        assert "could not be ended on the server" in (await person.post("/sign-out")).text
        proxy.watch = None
        assert (await person.open("/")).path == "/sign-in"


async def test_a_reader_is_offered_nothing_and_can_change_nothing(api, receiver, visitor):
    system = await halted_system(api, receiver)
    reader = await visitor((await api.new_key("read")).key)
    pages = await reader.crawl()
    forms = {a["action"] for p in pages.values() for _, a in p.elements if a.get("method")}
    assert forms == {"/sign-out"}
    for path in set(paths("POST", system)) - {"/sign-out"}:
        if not path.endswith("/topic-preview"):
            await reader.post(path, {"name": "x", "read": "on", "id": "x"}, status=403)
    assert (await system.status())["state"] == "halted"


async def test_an_owner_sees_one_system_and_only_its_events(api, receiver, visitor):
    mine = await api.system(receiver.url, "user", webhook={"match": {"app": ["web"]}})
    other = await api.system(receiver.url, name="outsider-system")
    await api.publish("user/created", id="mine", attributes={"app": "web"})
    await api.publish("user/created", id="outsider-1", data="outsider", attributes={"app": "ios"})
    await api.publish("outsider/paid", id="outsider-2", attributes={"app": "web"})
    # A wider topic reaches later events only.
    await api.patch(mine.webhook_path(), {"topic": "*", "match": None})
    await api.publish("invoice/paid", id="later")
    owner = await visitor((await api.new_key("read", "manage", systemId=mine.id)).key)

    pages = await owner.crawl()
    assert pages["/"].path == f"/systems/{mine.id}"
    assert {"/event?id=mine", "/event?id=later"} <= set(pages)
    for page in (*pages.values(), await owner.open("/events?topic=*/paid")):
        assert "outsider" not in page.text and other.id not in page.html
    for path in ("/event?id=outsider-1", "/event?id=outsider-2", f"/systems/{other.id}"):
        await owner.open(path, 404)
    for path in paths("POST", other):
        if other.id in path:
            await owner.post(path, status=404)
    await owner.open("/catalogue", 403)
    await owner.post(f"/systems/{mine.id}/topic-preview", {"topic": "*"}, status=403)
    editor = mine.webhook_path().removeprefix("/api")
    await owner.fill(editor, {"topic": "outsider"}, status=403)
    await owner.fill(editor, {"url": f"{receiver.url}/new"})
    assert (await api.get(mine.webhook_path()))["url"] == f"{receiver.url}/new"


async def test_an_operator_stays_in_the_tenant_that_was_chosen(api, receiver, visitor, operator):
    await operator.fill("/tenants", {"id": "acme"})
    await api.system(name="of-default")
    system = await halted_system(api.using(tenant="acme"), receiver, name="of-acme")
    assert "/?tenant=acme" in (await operator.open("/")).links
    for path in ("/?tenant=acme", f"/systems/{system.id}?tenant=acme", "/events?tenant=acme"):
        page = await operator.open(path)
        actions = [each["action"] for _, each in page.elements if each.get("method")]
        local = {link for link in page.links + actions if link[0] == "/"} - {"/sign-out"}
        assert "of-default" not in page.text and all("tenant=" in link for link in local)
    await operator.open(f"/systems/{system.id}", 404)
    outsider = await visitor((await api.new_key("read")).key)
    assert "Sign out" in (await outsider.open(f"/systems/{system.id}?tenant=acme", 404)).text


async def test_errors_are_pages_for_people_and_problems_for_programs(api, node, operator):
    for path, status in (("/nowhere", 404), ("/?page=x", 422), ("/event?id=%00", 422)):
        assert (await operator.open(path, status)).headers["Content-Type"].startswith("text/html")
    assert (await operator.send("POST", "/keys", b"name=%ff")).status == 400
    await api.refused(404, "GET", "/nowhere")
    browser = {"Accept": "text/html"}
    await api.refused(404, "GET", "/api/nowhere", headers=browser)
    await api.using(None).refused(401, "GET", "/metrics", headers=browser)
    await (await node(role="worker")).refused(404, "GET", "/", headers=browser)

"""Sign-in links, signing in by email, and how sessions end."""

import asyncio

from yarl import URL

from api.console.cookies import SESSION
from api.links_by_email import PER_ADDRESS, PER_SYSTEM
from api.sessions import prune_sessions
from systems.manage.tenant_removal import close_tenant
from tests.api.console.visitor import MARKUP, link_in
from tests.support.postgres import backdate


async def signed_in(person):
    return "Sign out" in (await person.open("/")).text


async def ask_for_email(person, system_id, status=200):
    form = (await person.open(f"/systems/{system_id}")).fields
    return await person.post("/sign-in/email", form, status)


async def test_a_link_is_used_once_and_only_by_its_button(api, visitor, sql):
    await api.post("/api/tenants", {"id": "a.b"})
    system = await api.using(tenant="a.b").system(name=MARKUP)
    url = URL((await system.post("links"))["url"])
    stored = await sql.fetchval("SELECT links::text FROM inorder.links")
    assert url.query["token"].rpartition(".")[2] not in stored

    people = [await visitor() for _ in range(4)]
    pages = [await person.open(url.raw_path_qs) for person in people]
    assert MARKUP in pages[0].text and not await signed_in(people[0])
    await people[0].post("/sign-in/link", {"token": url.query["token"], "csrf": ""}, 403)
    racing = (
        p.send("POST", "/sign-in/link", page.fields) for p, page in zip(people, pages, strict=True)
    )
    results = await asyncio.gather(*racing)
    assert sorted(result.status for result in results) == [200, 410, 410, 410]
    for person, result in zip(people, results, strict=True):
        again = await person.open(url.raw_path_qs, result.status)
        assert (again.path == f"/systems/{system.id}?tenant=a.b") == (result.status == 200)
    for person in people:
        assert (await person.send("GET", system.path)).status == 401
    await api.using(url.query["token"]).refused(401, "GET", system.path)


async def test_links_expire_and_are_pruned(api, visitor, sql):
    system, person = await api.system(), await visitor()
    for seconds in (0, 7 * 86400 + 1):
        await api.refused(422, "POST", f"{system.path}/links", {"expiresInSeconds": seconds})
    unused, used = [(await system.post("links", {"expiresInSeconds": 60}))["url"] for _ in "12"]
    await person.use_link(used)
    await backdate(sql, "links", "expires_at", seconds=60)
    for path in (URL(unused).raw_path_qs, "/sign-in/link", "/sign-in/link?token=%C3%A9.."):
        await person.open(path, 410)
    await prune_sessions(api.services.db)
    assert await signed_in(person)
    await backdate(sql, "links", "expires_at", hours=12)
    assert not await signed_in(person)
    await backdate(sql, "links", "expires_at", days=1)
    await prune_sessions(api.services.db)
    assert await sql.fetchval("SELECT count(*) FROM inorder.links") == 0


async def test_signing_out_ends_copies_of_the_cookie_on_every_node(api, node, visitor):
    system, other_node = await api.system(), await node(role="api")
    by_key, by_link, bystander = await visitor(api.key), await visitor(), await visitor(api.key)
    await by_link.use_link((await system.post("links"))["url"])
    for person in (by_key, by_link):
        copy = await visitor(node=other_node)
        cookie = person.session.cookie_jar.filter_cookies(URL(api.url))[SESSION.name]
        copy.session.cookie_jar.update_cookies({SESSION.name: cookie.value}, URL(other_node.url))
        assert await signed_in(copy)
        await person.post("/sign-out")
        await prune_sessions(api.services.db)
        assert not await signed_in(copy)
    assert await signed_in(bystander)


async def test_a_new_owner_ends_links_and_sessions_for_good(api, visitor):
    system, person = await api.system(), await visitor()
    unused = URL((await system.post("links"))["url"]).raw_path_qs
    await person.use_link((await system.post("links"))["url"])
    await api.patch(system.path, {"name": "renamed", "ownerEmail": "ops@example.com"})
    assert await signed_in(person)
    for address in ("new@example.com", "ops@example.com"):
        await api.patch(system.path, {"ownerEmail": address})
    assert not await signed_in(person)
    await person.open(unused, 410)
    await person.use_link((await system.post("links"))["url"])
    await api.delete(system.path)
    assert not await signed_in(person)


async def test_an_api_node_emails_a_link_to_the_owner_alone(api, node, visitor, mail):
    system = await api.system(alertEmails=["others@example.com"])
    person = await visitor()
    assert "Email me" not in (await person.open(f"/systems/{system.id}")).text
    await ask_for_email(person, system.id, 404)

    person = await visitor(node=await node(role="api", owner_sign_in=True))
    pages = [await ask_for_email(person, id) for id in ("sys_unknown", system.id)]
    assert pages[0].text == pages[1].text and "example.com" not in pages[1].html
    [message] = await mail.wait_for(1)
    assert message.recipients == ["ops@example.com"]
    await person.use_link(link_in(message))
    await person.fill(f"/systems/{system.id}/stop", {})
    assert (await system.listed("history"))[0]["actor"].startswith("ops@example.com (link_")


async def test_emails_are_limited_for_each_system_and_address(node, visitor, mail):
    api = await node(owner_sign_in=True)
    person = await visitor(node=api)
    for _ in range(PER_ADDRESS // PER_SYSTEM):
        system = await api.system()
        form = (await person.open(f"/systems/{system.id}")).fields
        flood = [person.send("POST", "/sign-in/email", form) for _ in range(PER_SYSTEM + 3)]
        statuses = sorted(page.status for page in await asyncio.gather(*flood))
        assert statuses == [200] * PER_SYSTEM + [429] * 3
        await api.delete(system.path)
    refused = await ask_for_email(person, (await api.system()).id, 429)
    assert "example.com" not in refused.html
    assert len(await mail.wait_for(PER_ADDRESS)) == PER_ADDRESS


async def test_a_form_posted_after_the_session_ended_keeps_its_input(api, receiver, visitor):
    system, person = await api.system(), await visitor(api.key)
    path = f"/systems/{system.id}/new-webhook"
    typed = {"url": receiver.url, "topic": "*", "description": MARKUP, "headers": "X-Key: s3cret"}
    form = (await person.open(path)).fields | typed
    await person.post("/sign-out")

    page = await person.post(path, form, 403)
    assert "Your input is kept" in page.text and "s3cret" not in page.html
    page = await person.post("/sign-in", page.fields | {"key": "mistyped"}, 403)
    page = await person.post("/sign-in", page.fields | {"key": api.key})
    assert page.path == path and page.fields.items() >= typed.items()
    # A tab that was opened in the earlier session gets its input back too.
    assert (await person.post(path, form, 403)).fields.items() >= typed.items()
    foreign = await person.send("POST", path, form, headers={"Sec-Fetch-Site": "cross-site"})
    assert foreign.status == 403 and "url" not in foreign.fields
    assert not await system.listed("webhooks")
    await person.post(path, page.fields | {"csrf": person.csrf})
    assert [each["description"] for each in await system.listed("webhooks")] == [MARKUP]


async def test_deleting_a_tenant_ends_its_links_at_once(node, visitor):
    api = await node(role="api", owner_sign_in=True)
    await api.post("/api/tenants", {"id": "acme"})
    system, person = await api.using(tenant="acme").system(), await visitor(node=api)
    unused = URL((await system.post("links"))["url"]).raw_path_qs
    await person.use_link((await system.post("links"))["url"])
    await close_tenant(api.services.db, "acme")  # As for a large tenant, whose rows remain.
    assert not await signed_in(person)
    await person.open(unused, 410)
    for _ in range(PER_SYSTEM + 1):  # None is sent, so the limit is never reached.
        await ask_for_email(person, f"{system.id}?tenant=acme")

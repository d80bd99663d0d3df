"""What owners may do to webhooks, and what a change reports and records."""

from tests.support.tls import Authority

CA = Authority()
CERTIFICATE, KEY = CA.issue()
TLS = {"clientCertificate": CERTIFICATE, "clientKey": KEY}
# These are stored and never dialled, because the systems stay stopped.
HERE, THERE = "http://127.0.0.1:1", "http://127.0.0.1:2"
OAUTH = {"tokenUrl": f"{HERE}/token", "clientId": "crm", "clientSecret": "private"}
BASIC = {"username": "ada", "password": "private"}


async def owned(api, url=HERE, topic="*", **fields):
    system = await api.system(url, topic, start=False, **fields)
    return system, await api.new_key("read", "manage", systemId=system.id)


async def test_an_owner_adds_removes_and_changes_topics_only_with_a_scope(api):
    system, owner = await owned(api, topic="user")
    calls = [
        ("POST", f"{system.path}/webhooks", {"url": HERE, "topic": "*"}),
        ("PATCH", system.webhook_path(), {"topic": "*"}),
        ("PATCH", system.webhook_path(), {"match": None}),
        ("DELETE", system.webhook_path(), None),
    ]
    for call in calls:
        await owner.refused(403, *call)
    await api.patch(system.path, {"scope": {"topic": "user"}})
    for call in calls:
        await owner.call(*call)


async def test_an_owner_cannot_carry_stored_credentials_to_another_origin(api):
    for name, value, without_secret in (
        ("basicAuth", BASIC, {}),
        ("headers", {"X-Key": "private"}, {}),
        ("oauth", OAUTH, {"oauth": OAUTH | {"clientSecret": None}}),
        ("tls", TLS, {"tls": {"clientCertificate": CERTIFICATE}}),
    ):
        system, owner = await owned(api, webhook={name: value})
        path = system.webhook_path()
        await owner.patch(path, {"url": f"{HERE}/other?path", **without_secret})
        for url in (THERE, "https://127.0.0.1:1", "http://127.0.0.2:1"):
            problem = await owner.refused(422, "PATCH", path, {"url": url, **without_secret})
            assert (problem["code"], problem["field"]) == ("credentials_required", name)
        await api.patch(path, {"url": THERE})
        assert await api.post(f"{path}/compare", {name: value}) == {"differs": []}
        await owner.patch(path, {"url": HERE, name: value})
        await owner.patch(path, {"url": THERE, name: None})
        assert await api.post(f"{path}/compare", {name: value}) == {"differs": [name]}


async def test_a_new_token_url_needs_the_secrets_that_it_would_get(api):
    system, owner = await owned(api, webhook={"oauth": OAUTH, "tls": TLS})
    moved = OAUTH | {"tokenUrl": THERE}
    for oauth, field in ((moved | {"clientSecret": None}, "oauth.clientSecret"), (moved, "tls")):
        problem = await owner.refused(422, "PATCH", system.webhook_path(), {"oauth": oauth})
        assert problem["field"] == field
    await owner.patch(system.webhook_path(), {"oauth": moved, "tls": TLS})
    await owner.refused(422, "PATCH", system.webhook_path(), {"basicAuth": BASIC})


async def test_the_history_has_old_and_new_values_and_no_secret(api):
    system, _ = await owned(api)
    changes = {"url": THERE, "topic": "user", "headers": {"X-Key": "private"}, "oauth": OAUTH}
    await api.patch(system.webhook_path(), changes | {"tls": TLS, "description": None})
    edit = (await system.listed("history"))[0]
    recorded = edit["detail"]["changes"]
    assert recorded.keys() == {"url", "topic", "headerNames", "oauth", "tls"}
    assert recorded["url"] == {"from": HERE, "to": THERE}
    assert recorded["tls"]["to"]["clientCertificate"].startswith("CN=client")
    assert "private" not in str(edit).lower()


async def test_warnings_give_the_likely_meaning_and_stay_inside_the_scope(api):
    await api.publish("user/user.created", "payroll/salary.paid")
    system, owner = await owned(api, topic="user.created", scope={"topic": "user"})
    [warning] = system.webhooks[0]["warnings"]
    assert "user/user.created" in warning

    async def warnings(topic):
        return (await owner.patch(system.webhook_path(), {"topic": topic}))["warnings"]

    assert await warnings("user/user.created") == []
    assert "payroll" not in str(await warnings("salary.paid"))
    [real], [invented] = await warnings("payroll"), await warnings("payrell")
    assert real.replace("payroll", "payrell") == invented


async def test_a_test_sends_the_catalogues_example_if_the_system_may_see_it(api, receiver):
    for name in ("user/created", "payroll/paid"):
        await api.call("PUT", f"/api/event-types/{name}", {"example": {"of": name}})
    await api.publish("user/plain")
    for fields in ({"scope": {"topic": "user"}}, {"topic": "user"}):
        system, owner = await owned(api, receiver.url, **fields)
        path = f"{system.webhook_path()}/test"
        await owner.post(path, {"stream": "user", "type": "created"})
        sent = receiver.requests[-1]
        assert (sent.json["type"], sent.json["data"]) == ("created", {"of": "user/created"})
        assert sent.headers["inorder-test"] == "true"
        await owner.refused(404, "POST", path, {"stream": "payroll", "type": "paid"})
        await owner.refused(422, "POST", path, {"stream": "user", "type": "plain"})
        await owner.refused(422, "POST", path, {"type": "created"})
    await api.post(path, {"stream": "payroll", "type": "paid"})

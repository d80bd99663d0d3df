"""A system's scope, in delivery."""

from tests.support.lanes import publish_keys


async def test_webhooks_get_nothing_outside_the_scope_whatever_their_topics(api, receiver):
    scope = {"topic": "user/mfa.*, order", "match": {"customer": ["acme"]}}
    system = await api.system(f"{receiver.url}/all", "*", scope=scope)
    await system.add_webhook(f"{receiver.url}/some", "*/mfa.on, secret")
    await system.add_webhook(f"{receiver.url}/none", "*", match={"customer": ["rival"]})
    for customer in ("acme", "rival"):
        kinds = ("user/mfa.on", "user/created", "order/paid", "secret/x")
        await api.publish(*kinds, attributes={"customer": customer})
    await system.caught_up()
    assert [receiver.sent(path) for path in ("/all", "/some", "/none")] == [[1, 3], [1], []]


async def test_narrowing_applies_to_the_backlog_and_widening_does_not_reach_back(api, receiver):
    receiver.respond = lambda request: 400 if request.json["stream"] == "secret" else 200
    system = await api.system(receiver.url)
    blocking, *_ = await api.publish("secret/x", "user/x", "secret/y")
    await system.halted()
    await system.post("replay", {"eventId": blocking["id"]})
    narrowed = await api.patch(system.path, {"scope": {"topic": "user"}})
    assert (narrowed["failure"], narrowed["cursor"]) == (None, 1)
    await system.start()
    await system.caught_up()
    await publish_keys(api, [None], "order")
    await api.patch(system.path, {"scope": None})
    await publish_keys(api, [None], "order")
    await system.caught_up()
    assert receiver.sent() == [1, 2, 5]


async def test_an_owner_cannot_change_the_scope_and_a_bad_one_is_refused(api):
    system = await api.system(scope={"topic": "user"})
    owner = await api.new_key("manage", systemId=system.id)
    for scope in (None, {"topic": "*"}):
        assert (await owner.refused(403, "PATCH", system.path, {"scope": scope}))[
            "field"
        ] == "scope"
    await owner.patch(system.path, {"scope": {"topic": "user"}, "name": "mine"})
    problem = await api.refused(422, "PATCH", system.path, {"scope": {"topic": "a,,b"}})
    assert problem["field"] == "scope.topic"
    [edit, *_] = await system.listed("history")
    assert edit["detail"]["changes"] == {"name": {"from": "crm", "to": "mine"}}

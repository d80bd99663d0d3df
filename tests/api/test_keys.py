import asyncio
import re
import tomllib
from itertools import product
from pathlib import Path

from api.app import create_app
from tests.support.waiting import until

# What each route needs, written out in `access/` so that a new route fails until it is decided.
# `bound`: a key that is bound to the system may use it. `scoped`: only if the system has a scope.
NEEDS = {
    route: need.split()
    for file in (Path(__file__).parent / "access").glob("*.toml")
    for route, need in tomllib.loads(file.read_text()).items()
}
MARKER = re.compile(r"(?:[\w*]+/)?leak[\w.-]*\w|leak", re.IGNORECASE)
SCOPES = ("publish", "read", "manage", "erase")


def registered_routes(api):
    app = create_app(api.services, serve_api=True, publish_bytes=1)
    return [
        (route.method, route.resource.canonical)
        for route in app.router.routes()
        if route.method != "HEAD" and route.resource.canonical.startswith(("/api", "/metrics"))
    ]


async def test_every_route_refuses_the_wrong_keys(api, receiver):
    system, other = await api.system(receiver.url, "secret"), await api.system(receiver.url, "x")
    [event] = await api.publish("secret/x")
    await api.post("/api/tenants", {"id": "acme"})
    foreigner = await api.using(tenant="acme").new_key(*SCOPES)
    neighbour = await api.new_key(*SCOPES, systemId=other.id)
    scoped = {scope: await api.new_key(scope) for scope in SCOPES}
    names = {
        "system_id": system.id,
        "webhook_id": system.webhooks[0]["id"],
        "event_id": event["id"],
    }
    names |= {"stream": "secret", "type": "x", "number": "1", "tenant_id": "default", "key_id": "k"}
    names |= {"attempt_id": "1"}
    bodies = {
        "skip": {"eventId": event["id"]},
        "{system_id}/replay": {"eventId": event["id"]},
        "seek": {"to": 0},
        "webhooks": {"url": receiver.url, "topic": "*"},
    }
    routes = registered_routes(api)
    assert {f"{method} {re.sub(r'{.*?}', '{}', path)}" for method, path in routes} == set(NEEDS)
    before = await system.caught_up()

    for method, template in routes:
        need, path = NEEDS[f"{method} {re.sub(r'{.*?}', '{}', template)}"], template.format(**names)
        body = next((b for end, b in bodies.items() if template.endswith(end)), None)
        for key in (None, "not-a-key"):
            await api.using(key).refused(401, method, path, body)
        for scope in set(SCOPES) - set(need):
            await scoped[scope].refused(403, method, path, body)
        if need == ["operator"]:
            await foreigner.refused(403, method, path, body)
            await neighbour.refused(403, method, path, body)
            continue
        await api.using(foreigner.key, "default").refused(404, method, path, body)
        if "{system_id}" in template or (method == "GET" and "{" in template):
            await foreigner.refused(404, method, path, body)
            await neighbour.refused(404, method, path, body)
        elif "bound" not in need:
            await neighbour.refused(403, method, path, body)
        elif method == "GET":
            for stranger in (foreigner, neighbour):
                seen = (await stranger.send(method, path)).body.decode()
                assert system.id not in seen and event["id"] not in seen
    assert await system.status() == before


async def test_every_route_admits_the_right_key(api, receiver):
    system = await api.system(receiver.url)
    scoped = await api.system(receiver.url, scope={"topic": "user"})
    holders = {"any": (None, system), "bound": (system.id, system), "scoped": (scoped.id, scoped)}
    keys = {
        (scope, holder): await api.new_key(scope, systemId=id)
        for scope in SCOPES
        for holder, (id, _) in holders.items()
    }
    for method, template in sorted(registered_routes(api), key=lambda route: route[0] == "DELETE"):
        need = NEEDS[f"{method} {re.sub(r'{.*?}', '{}', template)}"]
        for (scope, holder), key in keys.items():
            own = holders[holder][1]
            path = re.sub(r"{.*?}", "x", template.replace("{system_id}", own.id))
            if scope in need and not (method == "DELETE" and path == own.path):
                body = {"url": receiver.url, "topic": "*"} if path.endswith("/webhooks") else None
                refused = (await key.send(method, path, body)).status in (401, 403)
                admitted = holder in ("any", *need) or "bound" in need
                assert refused != admitted, (method, template, scope, holder)


async def test_a_scoped_owner_sees_nothing_outside_the_scope_on_any_route(api, receiver):
    scope = {"topic": "order, */shared.*", "match": {"customer": ["ada"]}}
    outside = {"key": "LEAK-key", "data": "LEAK-data"}
    ada, bob = {"customer": "ada"}, {"customer": "LEAK-bob"}
    # Two systems get their scope only after they have sent, parked or failed on other events.
    receiver.respond = lambda delivery: 500 if delivery.path == "/down" else 200
    late = await api.system(receiver.url, onFailure="park")
    await late.add_webhook(f"{receiver.url}/down")
    halted = await api.system(f"{receiver.url}/down")
    early = await api.system(receiver.url, scope=scope)
    await api.publish("leak-stream/leak.type", id="LEAK-1", attributes=ada, **outside)
    await api.publish("order/paid", id="inside", attributes=ada, key="mine")
    await api.publish("order/paid", id="LEAK-2", attributes=bob, **outside)
    await api.publish("user/leak.type", id="LEAK-3", attributes=ada, **outside)
    secret = {"description": "LEAK-text", "example": "LEAK-example"}
    await api.call("PUT", "/api/event-types/user/leak.type", secret)
    await api.call("PUT", "/api/event-types/user/shared.news", {})
    await halted.halted()
    for system in (late, early):
        await system.caught_up()
    for system in (late, halted):
        await api.patch(system.path, {"scope": scope})

    ids = ["inside", "LEAK-1", "LEAK-2", "LEAK-3"]
    topics = ["*", "user", "leak", "lea.type", "*/leak.typo", "leak-streams", "order/leak.type"]
    queries = {
        "/api/events": [
            *("wait=0.01", "after=1", "order=newest", "key=LEAK-key", "since=2001-01-01T00:00Z"),
            *(f"order=newest&search={text}" for text in (*ids, *topics, "1", "3", "LEAK-key")),
        ],
        "/api/topic-warnings": [f"topic={topic}" for topic in topics],
        "/api/event-types": ["limit=1", "after=a"],
    }
    bodies = {
        "/skip": [{"eventId": id} for id in ids],
        "{system_id}/replay": [{"eventId": id} for id in ids],
        "/seek": [{"to": "beginning"}],
        "/test": [{}, {"stream": "user", "type": "leak.type"}],
        "/webhooks": [{"url": receiver.url, "topic": topic} for topic in topics],
        "{webhook_id}": [{"topic": topic} for topic in reversed(topics)],
        "{system_id}": [{"scope": None}, {"scope": {"topic": "*"}}],
    }
    order = ["GET", "PUT", "PATCH", "POST", "DELETE"]
    routes = sorted(registered_routes(api), key=lambda route: order.index(route[0]))
    leaks, everything, delivered = set(), "", len(receiver.requests)
    for system in (early, late, halted):
        owner = await api.new_key(*SCOPES, systemId=system.id)
        values = {
            "system_id": [system.id],
            "webhook_id": [webhook["id"] for webhook in system.webhooks],
            "attempt_id": [attempt["id"] for attempt in await system.listed("attempts")],
            "event_id": ids,
            "stream": ["order", "user", "leak-stream"],
        }
        for method, template in routes:
            names = re.findall(r"{(\w+)}", template)
            sent = next((b for end, b in bodies.items() if template.endswith(end)), [None])
            for chosen, query, body in product(
                product(*(values.get(name, ["1"]) for name in names)),
                ["", *queries.get(template, [])] if method == "GET" else [""],
                sent if method in ("POST", "PATCH") else [None],
            ):
                path = f"{template.format(**dict(zip(names, chosen, strict=True)))}?{query}"
                reply = await owner.send(method, path, body)
                assert reply.status < 500, (method, path, reply.body)
                everything += reply.body.decode()
                # A response may repeat what the owner sent, but only in an error or as a topic.
                given = "/".join(map(str, (body or {}).values()))
                echoed = f"{path} {given}" if reply.status >= 400 else ""
                # Status and history keep the bare ids of events that the system's webhooks got.
                if system is not early and not re.search("events|attempts|parked", template):
                    echoed += " ".join(ids)
                found = MARKER.findall(reply.body.decode())
                if any(text not in topics and text not in echoed for text in found):
                    leaks.add(f"{method} {template}")
        assert (await system.status())["scope"] == scope
    assert not leaks, "\n".join(sorted(leaks))
    assert all(text in everything for text in ("inside", "mine", "shared.news"))
    assert not [each.body for each in receiver.requests[delivered:] if b"LEAK" in each.body]


async def test_a_scoped_owner_reads_the_part_of_the_catalogue_that_the_scope_covers(api):
    await api.publish("order/paid", "order/sent", "user/shared.a", "user/own", "zoo/Shared.b")
    system = await api.system(scope={"topic": "order, */shared.*"})
    owner = await api.new_key("read", systemId=system.id)
    listed = [f"{e['stream']}/{e['type']}" for e in await owner.listed("/api/event-types?limit=1")]
    assert listed == ["order/paid", "order/sent", "user/shared.a", "zoo/Shared.b"]
    warnings = [
        await owner.get(f"/api/topic-warnings?topic=user/{type}") for type in ("own", "xyz")
    ]
    assert str(warnings[0]).replace("own", "xyz") == str(warnings[1]), "both are unknown to it"


async def test_a_bound_key_reads_what_its_webhooks_match_and_cannot_widen_that(api, receiver):
    system = await api.system(receiver.url, "user/a*", start=False)
    owner = await api.new_key("read", "manage", systemId=system.id)
    receipts = await api.publish("user/a", "user/b", "other/a")
    await api.patch(system.webhook_path(), {"topic": "other", "match": {"app": ["web"]}})
    await api.publish("user/a", "other/a")
    await api.publish("other/a", "user/b", attributes={"app": "web"})

    page = await owner.get("/api/events")
    assert ([e["position"] for e in page["data"]], page["next"]) == ([1, 6], 7)
    assert [e["position"] for e in (await owner.get("/api/streams/user/events"))["data"]] == [1]
    assert (await owner.get(f"/api/events/{receipts[0]['id']}"))["position"] == 1
    await owner.refused(404, "GET", f"/api/events/{receipts[1]['id']}")
    await owner.refused(404, "POST", f"{system.path}/replay", {"eventId": receipts[1]["id"]})
    for changes in ({"topic": "*"}, {"events": ["b"]}, {"match": None}):
        await owner.refused(403, "PATCH", system.webhook_path(), changes)

    await owner.patch(system.webhook_path(), {"url": f"{receiver.url}/fixed"})
    await owner.post(f"{system.path}/seek", {"to": "beginning"})
    await owner.post(f"{system.path}/start")
    await system.caught_up()
    assert receiver.sent("/fixed") == [1, 6]
    await api.delete(system.path)
    await owner.refused(401, "GET", "/api/events")


async def test_tenants_have_their_own_logs_and_systems(api, receiver):
    await api.refused(404, "GET", "/api/events", headers={"X-Tenant": "acme"})
    await api.post("/api/tenants", {"id": "acme"})
    await api.refused(409, "POST", "/api/tenants", {"id": "acme"})
    await api.refused(422, "POST", "/api/tenants", {"id": "a b"})
    acme = await api.using(tenant="acme").new_key(*SCOPES)
    systems = [
        await api.system(f"{receiver.url}/default"),
        await acme.system(f"{receiver.url}/acme"),
    ]
    for client in (api, acme):
        assert (await client.publish(id="same"))[0]["position"] == 1
    for system, tenant in zip(systems, ("default", "acme"), strict=True):
        await system.caught_up()
        assert [d.json["tenant"] for d in receiver.at(f"/{tenant}")] == [tenant]
    assert [each["id"] for each in await api.listed("/api/tenants?limit=1")] == ["acme", "default"]
    await api.refused(
        404, "POST", "/api/keys", {"name": "k", "scopes": ["read"], "systemId": systems[1].id}
    )
    assert await api.listed("/api/keys") == []


async def test_a_revoked_key_stops_working_on_every_node(node):
    one, other = await node(role="api"), await node(role="api")
    key = (await one.new_key("read")).key
    await other.using(key).get("/api/events")
    poll = asyncio.create_task(other.using(key).send("GET", "/api/events?wait=60"))
    await until(lambda: other.services.puller._waiting)
    [listed] = await one.listed("/api/keys")
    await one.delete(f"/api/keys/{listed['id']}")
    await one.using(key).refused(401, "GET", "/api/events")

    async def refused():
        return (await other.using(key).send("GET", "/api/events")).status == 401

    await until(refused)
    await one.publish()
    assert (await poll).status == 401, "a long poll does not outlive its key"

import asyncio
import re
import tomllib
from pathlib import Path

from api.app import create_app
from tests.support.waiting import until

# What each route needs, written out in `access/` so that a new route fails until it is decided.
# `bound`: a key that is bound to the system may use it.
NEEDS = {
    route: need.split()
    for file in (Path(__file__).parent / "access").glob("*.toml")
    for route, need in tomllib.loads(file.read_text()).items()
}
SCOPES = ("publish", "read", "manage")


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
    keys = {(s, b): await api.new_key(s, systemId=b) for s in SCOPES for b in (None, system.id)}
    for method, template in sorted(registered_routes(api), key=lambda route: route[0] == "DELETE"):
        need = NEEDS[f"{method} {re.sub(r'{.*?}', '{}', template)}"]
        path = re.sub(r"{.*?}", "x", template.replace("{system_id}", system.id))
        for (scope, bound), key in keys.items():
            if scope in need and not (method == "DELETE" and path == system.path):
                refused = (await key.send(method, path)).status in (401, 403)
                assert refused == bool(bound and "bound" not in need), (method, template, scope)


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

    await owner.patch(system.webhook_path(), {"url": f"{receiver.url}/mended"})
    await owner.post(f"{system.path}/seek", {"to": "beginning"})
    await owner.post(f"{system.path}/start")
    await system.caught_up()
    assert receiver.sent("/mended") == [1, 6]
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

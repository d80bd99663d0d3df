import asyncio

EVENT = {"stream": "s", "type": "t", "data": 1}
SYSTEM = {"name": "crm", "ownerEmail": "ops@example.com"}


def keyed(key):
    return {"headers": {"Idempotency-Key": key}}


async def test_racing_repeats_on_two_nodes_get_the_first_response(node, receiver):
    nodes = [await node(role="api"), await node(role="api")]
    system = await nodes[0].system(receiver.url)
    for path, body in {
        "/api/events": EVENT,
        "/api/systems": SYSTEM,
        "/api/tenants": {"id": "acme"},
        "/api/keys": {"name": "k", "scopes": ["read"]},
        f"{system.path}/webhooks": {"url": receiver.url, "topic": "*"},
        f"{system.webhook_path()}/rotate-secret": {},
        f"{system.webhook_path()}/test": {},
        f"{system.path}/stop": {},
    }.items():
        racing = (each.send("POST", path, body, **keyed(path)) for each in nodes * 12)
        replies = await asyncio.gather(*racing)
        assert len({(reply.status, reply.body) for reply in replies}) == 1, path
        assert replies[0].status in (200, 201)
        assert sum("Idempotent-Replayed" not in reply.headers for reply in replies) == 1
    api = nodes[0]
    assert (await api.get("/api/events"))["next"] == 1
    lists = ("/api/systems", "/api/keys", f"{system.path}/webhooks")
    assert [len(await api.listed(path)) for path in lists] == [2, 1, 2]


async def test_a_key_with_another_request_is_a_conflict(api):
    await api.post("/api/events", EVENT, **keyed("k"))
    for path, body in (("/api/events", EVENT | {"data": 2}), ("/api/streams/s/events", EVENT)):
        problem = await api.refused(409, "POST", path, body, **keyed("k"))
        assert problem["code"] == "idempotency_conflict"
    await api.refused(422, "POST", "/api/events", EVENT, **keyed("k" * 256))


async def test_a_key_belongs_to_its_caller_and_lasts_a_day(api, sql):
    async def position(client):
        return (await client.post("/api/events", EVENT, **keyed("k")))["data"][0]["position"]

    publisher = await api.new_key("publish")
    assert [await position(client) for client in (api, publisher, api, publisher)] == [1, 2, 1, 2]
    await sql.execute("UPDATE inorder.idempotency SET created_at = now() - interval '25 hours'")
    assert [await position(api), await position(api)] == [3, 3]


async def test_the_work_and_its_response_are_stored_together_or_not_at_all(api, sql):
    await api.refused(422, "POST", "/api/systems", {}, **keyed("k"))
    cut = "CHECK (pg_terminate_backend(pg_backend_pid()))"
    await sql.execute(f"ALTER TABLE inorder.idempotency ADD CONSTRAINT cut {cut}")
    await api.refused(503, "POST", "/api/systems", SYSTEM, **keyed("k"))
    await api.refused(503, "POST", "/api/events", EVENT, **keyed("e"))
    await sql.execute("ALTER TABLE inorder.idempotency DROP CONSTRAINT cut")
    await api.post("/api/systems", SYSTEM, **keyed("k"))
    assert len(await api.listed("/api/systems")) == 1
    assert (await api.post("/api/events", EVENT, **keyed("e")))["data"][0]["position"] == 1

PATH = "/api/event-types/order/order.placed"
SCHEMA = {
    "type": "object",
    "required": ["lines"],
    "properties": {"lines": {"items": {"$ref": "#/$defs/line"}}},
    "$defs": {"line": {"properties": {"quantity": {"type": "integer"}}}},
}


def order(data, type="order.placed", **fields):
    return {"stream": "order", "type": type, "data": data, **fields}


async def test_the_catalogue_lists_what_was_seen_or_described(api):
    await api.publish("user/b", "user/a/x", "user/b")
    await api.call("PUT", "/api/event-types/Shop/sold/out", {"description": "Gone", "example": [1]})
    blank = {"description": None, "example": None, "schema": None}
    assert await api.listed("/api/event-types?limit=1") == [
        {"stream": "shop", "type": "sold/out", **blank, "description": "Gone", "example": [1]},
        {"stream": "user", "type": "a/x", **blank},
        {"stream": "user", "type": "b", **blank},
    ]


async def test_a_schema_is_enforced_at_once_on_every_node(node):
    admin, api = await node(role="api"), await node(role="api")
    await api.post("/api/events", order("old", id="old"))
    await admin.call("PUT", PATH, {"schema": SCHEMA})

    bad = {"lines": [{"quantity": 1}, {"quantity": "two"}]}
    for body, field in (
        ([order({"lines": []}), order(bad)], "[1].data.lines[1].quantity"),
        (order({}), "data.lines"),
        (order({}, type="Order.Placed"), "data.lines"),
    ):
        problem = await api.refused(422, "POST", "/api/events", body)
        assert (problem["code"], problem["field"]) == ("schema_violation", field)
    assert (await api.post("/api/events", order("old", id="old")))["data"][0]["duplicate"]

    await admin.call("PUT", PATH, {})
    assert (await api.post("/api/events", order(bad)))["data"][0]["position"] == 2


async def test_a_remote_ref_is_never_fetched(api, receiver, tmp_path):
    (tmp_path / "schema.json").write_text("{}")
    for target in (f"{receiver.url}/schema.json", (tmp_path / "schema.json").as_uri()):
        problem = await api.refused(422, "PUT", PATH, {"schema": {"$ref": target}})
        assert "never fetched" in problem["detail"]
    await api.refused(422, "PUT", PATH, {"schema": {"$schema": f"{receiver.url}/meta"}})
    assert receiver.requests == []


async def test_an_unusable_schema_or_example_is_refused(api):
    for schema in ({"type": "thing"}, {"pattern": "("}, {"$ref": "#/nowhere"}, "{}", 5):
        assert (await api.refused(422, "PUT", PATH, {"schema": schema}))["field"] == "schema"
    problem = await api.refused(422, "PUT", PATH, {"schema": SCHEMA, "example": {}})
    assert problem["field"] == "example.lines"


async def test_a_schema_that_loops_or_backtracks_does_not_stop_the_server(serve):
    api = (await serve()).api
    for schema in (
        {"$ref": "#"},
        {"allOf": [{"$ref": "#/$defs/a"}], "$defs": {"a": {"not": {"$ref": "#"}}}},
        {"pattern": "^(a+)+(?=b)$"},
    ):
        assert (await api.send("PUT", PATH, {"schema": schema})).status in (200, 422)
        assert (await api.send("POST", "/api/events", order("a" * 60))).status in (201, 422)
    await api.call("PUT", PATH, {"schema": {"type": "number", "maximum": 5}})
    for number in (b"1e999", b"9" * 5000):
        body = b'{"stream":"order","type":"order.placed","data":%b}' % number
        await api.refused(422, "POST", "/api/events", data=body)

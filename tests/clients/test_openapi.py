"""Holds both libraries against the OpenAPI description.

When a test here fails after a change to the API, make the same change in
clients/python/inorder_client/_models.py and clients/node/src/models.ts.
"""

import asyncio
import dataclasses
import inspect
import json
import re
from functools import cache

import jsonschema_rs
import pytest
from inorder_client import AsyncClient, AsyncReceiver, Client, Receiver, _models
from inorder_client._json import _camel_case

from api.openapi.document import describe_api
from tests.support.commands import run

description = cache(describe_api)
METHODS = sorted(name for name in vars(Client) if not name.startswith("_") and name != "close")
# A schema, the libraries' type for it, and the fields that calls take as arguments instead.
INPUTS = [
    ("NewEvent", "NewEvent", []),
    ("NewSystem", "SystemOptions", ["name", "ownerEmail"]),
    ("SystemChanges", "SystemChanges", []),
    ("NewWebhook", "NewWebhookOptions", ["url"]),
    ("WebhookChanges", "WebhookChanges", []),
    ("Rotation", "Rotation", []),
    ("NewLink", "LinkOptions", []),
]
# A schema, and its type in Python and in Node.
RESULTS = [
    ("Receipt", "Receipt", "Receipt"),
    ("Event", "Event", "Event"),
    ("System", "System", "System"),
    ("CreatedWebhook", "Webhook", "CreatedWebhook"),
    ("RotatedSecret", "RotatedSecret", "RotatedSecret"),
    ("Link", "OwnerLink", "OwnerLink"),
]


def fields(schema):
    return set(description()["components"]["schemas"][schema]["properties"])


def check_request(seen):
    [operation] = [
        methods[seen.method.lower()]
        for path, methods in description()["paths"].items()
        if re.fullmatch(re.sub(r"{\w+}", "[^/]+", path), seen.path)
    ]
    assert set(seen.query) <= {p["name"] for p in operation["parameters"] if p["in"] == "query"}
    if seen.json:
        schema = operation["requestBody"]["content"]["application/json"]["schema"]
        jsonschema_rs.validate(schema | {"components": description()["components"]}, seen.json)


async def test_every_method_works_and_sends_what_the_description_allows(
    api, front, connect, receiver
):
    driver, called = await connect(front.url), set()

    async def call(method, *arguments, **options):
        called.add(method)
        return await driver.call(method, *arguments, **options)

    match = {"plan_name": ["pro"], "planKind": ["a"]}
    system = await call("create_system", "crm", "ops@example.com", batch={"max_events": 5})
    id = system["id"]
    assert (system["state"], system["batch"]["max_events"]) == ("stopped", 5)
    system = await call("update_system", id, batch=None, owner_email="b@example.com")
    assert (system["batch"], system["owner_email"]) == (None, "b@example.com")
    options = {"headers": {"x_a": "b"}, "basic_auth": {"username": "u", "password": "p"}}
    webhook = await call("create_webhook", id, receiver.url, topic="s", start_from=0, **options)
    ids = (id, webhook["id"])
    assert (webhook["secret"][:6], webhook["header_names"]) == ("whsec_", ["x_a"])
    assert (await call("rotate_secret", *ids, overlap_seconds=0))["secret"] != webhook["secret"]

    await call("publish", "s", "t", 1, key="k")
    await call("publish_many", [{"stream": "s", "type": "t", "data": 2}])
    assert [event["data"] for event in await call("follow", after=0, take=2)] == [1, 2]
    assert (await call("get_system", id))["lag"] == 2
    assert (await call("start_system", id))["state"] == "running"
    await receiver.wait_for(2)
    assert (await call("stop_system", id))["state"] == "stopped"
    assert (await call("create_owner_link", id, expires_in_seconds=60))["url"].startswith(api.url)
    assert (await call("request", "GET", "/api/streams?limit=1"))["data"][0]["name"] == "s"
    assert front.requests[-1].query == {"limit": "1"}

    assert (await call("update_webhook", *ids, match=match))["match"] == match
    assert (await call("get_webhook", *ids))["basic_auth"] == {"username": "u"}
    assert [each["id"] for each in await call("list_webhooks", id)] == [webhook["id"]]
    await call("delete_webhook", *ids)
    assert (await call("get_system", id))["webhooks"] == []
    await call("delete_system", id)
    assert await call("list_systems", state="stopped", name="crm", search="c") == []

    assert sorted(called) == METHODS
    for seen in front.requests:
        check_request(seen)


async def test_a_list_goes_through_all_its_pages(api, connect):
    systems = await asyncio.gather(*(api.system(start=False) for _ in range(101)))
    ids = [system.id for system in systems]
    assert [each["id"] for each in await (await connect(api.url)).list_systems()] == sorted(ids)


@pytest.mark.parametrize(("blocking", "other"), [(Client, AsyncClient), (Receiver, AsyncReceiver)])
def test_the_async_classes_take_the_same_arguments(blocking, other):
    def methods(kind):
        return {
            name: [(p.name, p.kind, p.default) for p in inspect.signature(each).parameters.values()]
            for name, each in vars(kind).items()
            if name == "__init__" or not name.startswith("_")
        }

    assert methods(blocking) == methods(other)


def test_the_python_types_have_the_fields_of_the_description():
    for schema, name, arguments in INPUTS:
        given = {*map(_camel_case, getattr(_models, name).__annotations__), *arguments}
        assert given == fields(schema), schema
    for schema, name, _ in RESULTS:
        given = {_camel_case(field.name) for field in dataclasses.fields(getattr(_models, name))}
        assert given == fields(schema), schema


def typescript(schema):
    """The type of a schema's values, with every field present."""
    if reference := schema.get("$ref"):
        return typescript(description()["components"]["schemas"][reference.rpartition("/")[2]])
    if "enum" in schema:
        return " | ".join(map(json.dumps, schema["enum"]))
    if "anyOf" in schema:
        return " | ".join(map(typescript, schema["anyOf"]))
    if "properties" in schema:
        return (
            "{" + "".join(f"{n}: {typescript(s)};" for n, s in schema["properties"].items()) + "}"
        )
    match schema.get("type", "any"):
        case "array":
            return f"Array<{typescript(schema['items'])}>"
        case "object":
            return f"Record<string, {typescript(schema.get('additionalProperties', {}))}>"
        case other:
            return other.replace("integer", "number")


async def test_the_node_types_have_the_fields_of_the_description(node_app):
    lines = [
        'import type * as client from "inorder-client";',
        'import { Client, PostgresStore, Receiver } from "inorder-client";',
        "type None<Fields extends never> = Fields;",
        "type Fits<Sent extends Declared, Declared> = Sent;",
        "const pool = { connect: async () => ({} as any) };",
        'new Receiver("a", "b", new PostgresStore(pool), (event, db) => db.query(event.id));',
        'new Client("a", "b").publish("s", "t", {}).then((receipt) => receipt.position.toFixed());',
    ]
    results = [(schema, name, []) for schema, _, name in RESULTS] + [("Failure", "Failure", [])]
    for schema, name, arguments in [*INPUTS, *results]:
        names = " | ".join(map(json.dumps, fields(schema) - set(arguments)))
        lines.append(f"type {name}Lacks = None<Exclude<{names}, keyof client.{name}>>;")
        lines.append(f"type {name}Invents = None<Exclude<keyof client.{name}, {names}>>;")
    # An envelope leaves out the fields that its schema allows to be null.
    for schema, name, _ in (each for each in results if each[0] != "Event"):
        lines.append(f"type {name}Fits = Fits<{typescript({'$ref': schema})}, client.{name}>;")
    (node_app / "drift.mts").write_text("\n".join(lines))
    tools = node_app.parent / "source/node_modules"
    flags = (
        "--strict",
        "--noEmit",
        "--module",
        "nodenext",
        "--target",
        "es2022",
        "--lib",
        "es2023",
    )
    types = ("--typeRoots", tools / "@types", "--types", "node")
    result = await run(tools / ".bin/tsc", *flags, *types, "drift.mts", cwd=node_app)
    assert result.returncode == 0, result.stdout

import os
import re
import sys
from pathlib import Path

import jsonschema_rs
from yarl import URL

from api.app import create_app
from api.openapi.document import describe_api
from api.openapi.examples import EXAMPLES
from systems.outbound.endpoint import Endpoint
from tests.support.commands import run

CONFIG = Path(__file__).with_name("schemathesis.toml")
QUICK = "--seed=1 --max-examples=10 --phases=examples,fuzzing"


async def test_every_route_is_described(api):
    described = await api.using(None).get("/openapi.json")
    routes = {
        (route.method.lower(), route.resource.canonical)
        for route in create_app(api.services, serve_api=True, publish_bytes=1).router.routes()
        if re.match("/(api/|healthz|readyz|metrics)", route.resource.canonical)
        and route.method != "HEAD"
    }
    assert routes == {
        (method, path) for path, item in described["paths"].items() for method in item
    }
    assert (described["openapi"], list(described["webhooks"])) == ("3.1.0", ["event", "batch"])


def validator(name):
    root = {"$ref": f"#/components/schemas/{name}", "components": describe_api()["components"]}
    return jsonschema_rs.validator_for(root)


def test_the_examples_fit_their_schemas_and_every_body_has_one():
    for name, example in EXAMPLES.items():
        validator(name).validate(example)
    for path, item in describe_api()["paths"].items():
        for operation in item.values() if path.startswith("/api/") else ():
            for part in (operation.get("requestBody", {}), *operation["responses"].values()):
                if json := part.get("content", {}).get("application/json"):
                    assert "example" in json, operation["operationId"]


async def test_deliveries_are_as_described(api, receiver):
    await api.system(f"{receiver.url}/event")
    await api.system(f"{receiver.url}/batch", batch={})
    await api.publish(key="ada", attributes={"a": "b"})
    for delivery in await receiver.wait_for(2):
        described = describe_api()["webhooks"][delivery.path[1:]]["post"]
        schema = described["requestBody"]["content"]["application/json"]["schema"]
        validator(schema["$ref"].rpartition("/")[2]).validate(delivery.json)
        ours = {name for name in delivery.headers if name.startswith(("inorder-", "webhook-"))}
        required = {p["name"] for p in described["parameters"] if p["required"]}
        assert required <= ours <= {p["name"] for p in described["parameters"]}


async def test_the_docs_page_loads_its_assets_from_the_package(api):
    page = (await api.using(None).send("GET", "/docs")).body.decode()
    assets = re.findall(r'(?:src|href)="(?!data:)([^"]+)"', page)
    assert len(assets) == 4
    for asset in assets:
        assert (await api.using(None).send("GET", f"/{asset}")).status == 200


async def test_schemathesis_finds_no_500_and_no_undescribed_response(node, receiver, tmp_path):
    # A generated URL must never be dialled: no worker runs, and every sample goes to the receiver.
    api = await node(role="api")
    post = api.services.sender.post
    api.services.sender.post = lambda _, *rest: post(Endpoint(URL(receiver.url), {}), *rest)
    system = await api.system(receiver.url)
    await api.publish(id="known")
    values = {"KEY": api.key, "SYSTEM": system.id, "WEBHOOK": system.webhooks[0]["id"]}
    result = await run(
        *(Path(sys.executable).with_name("schemathesis"), "--config-file", CONFIG),
        *("run", f"{api.url}/openapi.json", "--no-color"),
        *os.environ.get("INORDER_TEST_SCHEMATHESIS", QUICK).split(),
        cwd=tmp_path,
        env=os.environ | values | {"no_proxy": "*"},
        timeout=None,
    )
    print(result.stdout[-2000:])
    assert result.returncode == 0, result.stdout + result.stderr


async def test_an_id_with_slashes_does_not_hide_a_longer_route(api):
    for id in ("a/b", "a/b/deliveries"):
        await api.publish(id=id)
    assert (await api.get("/api/events/a/b"))["id"] == "a/b"
    assert (await api.get("/api/events/a%2Fb%2Fdeliveries"))["id"] == "a/b/deliveries"
    assert (await api.get("/api/events/a%2Fb/deliveries"))["data"] == []

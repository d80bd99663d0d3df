"""Calls the API as a user's program would."""

import json as json_module
from dataclasses import dataclass, field, replace

import aiohttp
from yarl import URL

from tests.support.waiting import until

API_KEY = "operator-key-for-tests"
SECRET_KEY = "a secret key that is only used in tests"


@dataclass
class Reply:
    status: int
    headers: object
    body: bytes

    @property
    def json(self):
        return json_module.loads(self.body) if self.body else None


@dataclass
class Api:
    session: aiohttp.ClientSession
    url: str
    key: str | None = API_KEY
    tenant: str | None = None
    # The node's parts, when it runs in the test's own process.
    services: object = field(default=None, repr=False)

    def using(self, key=API_KEY, tenant=None):
        return replace(self, key=key, tenant=tenant)

    async def send(self, method, path, json=None, *, data=None, headers=None):
        """Returns the reply, whatever its status. `path` is sent as it is written."""
        sent = {"Authorization": f"Bearer {self.key}"} if self.key else {}
        sent |= {"X-Tenant": self.tenant} if self.tenant else {}
        async with self.session.request(
            method,
            URL(self.url + path, encoded=True),
            json=json,
            data=data,
            headers=sent | (headers or {}),
            allow_redirects=False,
        ) as response:
            return Reply(response.status, response.headers, await response.read())

    async def call(self, method, path, json=None, **options):
        """Returns the JSON of a 2xx."""
        reply = await self.send(method, path, json, **options)
        assert 200 <= reply.status < 300, (method, path, reply.status, reply.body)
        return reply.json

    async def refused(self, status, method, path, json=None, **options):
        """Returns the problem, which must have this status."""
        reply = await self.send(method, path, json, **options)
        assert reply.status == status, (method, path, reply.status, reply.body)
        assert reply.headers["Content-Type"] == "application/problem+json"
        assert reply.json["status"] == status
        return reply.json

    async def get(self, path):
        return await self.call("GET", path)

    async def post(self, path, json=None, **options):
        return await self.call("POST", path, json, **options)

    async def patch(self, path, json):
        return await self.call("PATCH", path, json)

    async def delete(self, path):
        return await self.call("DELETE", path)

    async def listed(self, path):
        """Every item of a list, through all its pages."""
        items, after = [], ""
        while after is not None:
            page = await self.get(str(URL(path).update_query(after=after)))
            items, after = items + page["data"], page["next"]
        return items

    async def publish(self, *kinds, count=1, **fields):
        """Publishes `count` events of each `stream/type` in one request; returns the receipts."""
        events = [
            {"stream": stream, "type": type, "data": {"n": n}, **fields}
            for n in range(count)
            for stream, _, type in (kind.partition("/") for kind in kinds or ["user/created"])
        ]
        return (await self.post("/api/events", events))["data"]

    async def system(self, url=None, topic="*", *, start=True, webhook=None, **fields):
        """Creates a system, with one webhook if `url` is given. It does not retry unless told."""
        new = {"name": "crm", "ownerEmail": "ops@example.com", "retry": {"schedule": []}}
        system = System(self, (await self.post("/api/systems", new | fields))["id"])
        if url:
            await system.add_webhook(url, topic, **(webhook or {}))
        if start:
            await system.start()
        return system

    async def new_key(self, *scopes, **fields):
        """A client with a new key of this tenant."""
        created = await self.post("/api/keys", {"name": "test", "scopes": scopes, **fields})
        return self.using(created["key"])


@dataclass
class System:
    api: Api
    id: str
    # As they were created, with their secrets.
    webhooks: list = field(default_factory=list)

    @property
    def path(self):
        return f"/api/systems/{self.id}"

    def webhook_path(self, index=0):
        return f"{self.path}/webhooks/{self.webhooks[index]['id']}"

    async def add_webhook(self, url, topic="*", **fields):
        given = {"url": url, **({"topic": topic} if topic else {}), **fields}
        self.webhooks.append(await self.post("webhooks", given))
        return self.webhooks[-1]

    async def post(self, action, json=None):
        return await self.api.post(f"{self.path}/{action}", json)

    async def listed(self, what):
        return await self.api.listed(f"{self.path}/{what}")

    async def start(self):
        return await self.post("start")

    async def stop(self):
        return await self.post("stop")

    async def status(self):
        return await self.api.get(self.path)

    async def until(self, condition):
        """Returns the first status that meets the condition."""
        last = None

        async def check():
            nonlocal last
            last = await self.status()
            return condition(last)

        await until(check, lambda: f"another status than {last}")
        return last

    async def halted(self):
        return await self.until(lambda status: status["state"] == "halted")

    async def caught_up(self):
        return await self.until(lambda status: status["lag"] == 0)

    async def retrying(self, attempts=1):
        return await self.until(lambda s: s["failure"] and s["failure"]["attempts"] >= attempts)

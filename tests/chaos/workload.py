"""The tenants and their systems, an owner who starts whatever has halted, and the readers."""

import asyncio
import random
from typing import NamedTuple

import aiohttp

from tests.chaos.cluster import APIS
from tests.chaos.history import Layout, Reader, System
from tests.chaos.outside import TIMEOUT_SECONDS, decode_page

TENANTS = ("default", "acme", "globex")
SCHEDULE = [0.1, 0.3, 0.6]


class Shape(NamedTuple):
    topics: list[str]
    batch: int | None = None
    layout: Layout = Layout()
    # Whether the `lanes` fault changes it.
    reshaped: bool = False


# They are dealt to the tenants in turn. One that sends singly has narrow topics, or it would lag.
SYSTEMS = [
    Shape(["user/mfa.*"]),
    Shape(["order/paid", "invoice/paid"]),
    Shape(["user/mfa.on", "user/mfa.*"]),
    Shape(["person/mfa.off, audit/PAID"]),
    Shape(["audit/mfa.on", "audit/mfa.off", "order/mfa.on"]),
    Shape(["order/mfa.on", "nothing"]),
    Shape(["*"], 1000),
    Shape(["*"], 100),
    Shape(["user", "person"], 100),
    Shape(["order, invoice/created", "invoice"], 200),
    Shape(["*/created"], 25),
    Shape(["audit/changed", "user/mfa.*", "*/paid"], 40),
    Shape(["*/paid"], layout=Layout(256)),
    Shape(["person/paid", "person/paid, user/paid"], layout=Layout(8)),
    Shape(["*/mfa.on"], 5, Layout(3, "stream")),
    Shape(["person/mfa.*, invoice/paid"], layout=Layout(4), reshaped=True),
    Shape(["invoice/mfa.*", "invoice/mfa.on"], reshaped=True),
    Shape(["user/paid, order/paid, audit/paid"], layout=Layout(2, "stream"), reshaped=True),
    Shape(["*/mfa.*", "audit"], 100, Layout(4), reshaped=True),
    Shape(["user, person"], 50, Layout(1, "stream"), reshaped=True),
    Shape(["*"], 500, Layout(8), reshaped=True),
]
RESHAPED = [number for number, shape in enumerate(SYSTEMS) if shape.reshaped]
_READ_TOPIC = "*/paid, audit"


async def create_systems(api, receivers, history):
    for tenant in TENANTS[1:]:
        await api.post("/api/tenants", {"id": tenant})
    for number, shape in enumerate(SYSTEMS):
        tenant, layout = TENANTS[number % len(TENANTS)], shape.layout
        wait = 200 if layout.lanes > 1 or shape.reshaped else 100 * (number // 2 % 3)
        system = await api.using(tenant=tenant).system(
            name=f"system-{number}",
            batch=shape.batch and {"maxEvents": shape.batch, "maxWaitMs": wait},
            lanes=layout.lanes,
            laneBy=layout.by,
            retry={"schedule": SCHEDULE},
            timeoutSeconds=TIMEOUT_SECONDS,
        )
        created = System(tenant, system.id, {}, bool(shape.batch), len(SCHEDULE), [layout])
        for index, topic in enumerate(shape.topics):
            path = f"/{number}/{index}"
            id = (await system.add_webhook(receivers.url + path, topic))["id"]
            receivers.webhooks[path], created.topics[id] = id, topic
        history.systems.append(created)
    history.readers = [Reader(tenant, _READ_TOPIC) for tenant in TENANTS]


class Clients:
    """Calls an API node at random, as through a load balancer with no health checks."""

    def __init__(self, cluster, history, seed):
        self._cluster = cluster
        self._history = history
        self._random = random.Random(seed)
        # Each reader's position.
        self.read_through = dict.fromkeys(TENANTS, 0)

    async def send(self, tenant, method, path, *, expect=(), **options):
        """Returns None if the outcome is unknown."""
        api = self._cluster.nodes[self._random.choice(APIS)].api.using(tenant=tenant)
        try:
            async with asyncio.timeout(3):
                reply = await api.send(method, path, **options)
        except (aiohttp.ClientError, OSError):
            return None
        if reply.status not in (200, 201, 503, *expect):
            self._history.surprises.append(f"{method} {path}: {reply.status} {reply.body}")
        unknown = reply.status >= 500 and reply.json["code"] != "overloaded"
        return None if unknown else reply

    async def systems(self, tenant):
        reply = await self.send(tenant, "GET", "/api/systems?limit=100")
        return reply.json["data"] if reply and reply.status == 200 else None

    async def keep_starting(self, tenant, spared):
        """Starts stopped systems too: a `/start` can be lost, and a `/stop` can arrive late."""
        while True:
            await asyncio.sleep(1)
            for system in await self.systems(tenant) or ():
                if system["state"] != "running" and system["id"] not in spared:
                    await self.send(tenant, "POST", f"/api/systems/{system['id']}/start")

    async def keep_reading(self, reader):
        topic, tenant = reader.topic.replace(" ", ""), reader.tenant
        while True:
            path = f"/api/events?topic={topic}&limit=1000&wait=1&after={self.read_through[tenant]}"
            reply = await self.send(tenant, "GET", path)
            if reply and reply.status == 200:
                events, self.read_through[tenant] = decode_page(reply.body)
                reader.events += events
            await asyncio.sleep(0.2)

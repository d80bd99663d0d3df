"""The systems, the publishers, and an owner who starts whatever has halted."""

import asyncio
import itertools
import random
import time
from contextlib import suppress

import aiohttp
import asyncpg

from tests.chaos.cluster import APIS
from tests.chaos.history import Draft, Publish, System
from tests.chaos.outside import TIMEOUT_SECONDS

STREAMS = ("user", "person", "order", "invoice", "audit")
TYPES = {"created": 30, "changed": 58, "mfa.on": 4, "mfa.off": 4, "Paid": 4}
SCHEDULE = [0.1, 0.3, 0.6]
# Each system's topics and batch size. One that sends singly has narrow topics, or it would lag.
SYSTEMS = [
    (["user/mfa.*"], None),
    (["*/paid"], None),
    (["order/paid", "invoice/paid"], None),
    (["user/mfa.on", "user/mfa.*"], None),
    (["person/mfa.off, audit/PAID"], None),
    (["audit/mfa.*", "audit/mfa.off", "order/mfa.on"], None),
    (["invoice/mfa.*"], None),
    (["order/mfa.*", "nothing"], None),
    (["person/paid", "person/paid"], None),
    (["user/paid, user/mfa.off"], None),
    (["*"], 1000),
    (["*"], 100),
    (["user, person"], 50),
    (["user", "person"], 100),
    (["order, invoice/created", "invoice"], 200),
    (["*/created"], 25),
    (["*/mfa.*", "audit"], 100),
    (["audit/changed", "user/mfa.*", "*/paid"], 40),
    (["person, user/mfa.*"], 500),
    (["*/mfa.on"], 5),
]
_LOST = (aiohttp.ClientError, OSError)
_SQL_LOST = (OSError, asyncpg.InterfaceError, asyncpg.InternalClientError)
_SQL_OUTAGE = (asyncpg.OperatorInterventionError, asyncpg.PostgresConnectionError)


async def create_systems(api, receivers, history):
    for number, (topics, size) in enumerate(SYSTEMS):
        batch = size and {"maxEvents": size, "maxWaitMs": 100 * (number % 3)}
        policy = {"retry": {"schedule": SCHEDULE}, "timeoutSeconds": TIMEOUT_SECONDS}
        system = await api.system(name=f"system-{number}", batch=batch, **policy)
        created = System(system.id, {}, bool(size), len(SCHEDULE))
        for index, topic in enumerate(topics):
            path = f"/{number}/{index}"
            id = (await system.add_webhook(receivers.url + path, topic))["id"]
            receivers.webhooks[path], created.topics[id] = id, topic
        history.systems.append(created)


class Clients:
    """Calls an API node at random, as through a load balancer with no health checks."""

    def __init__(self, cluster, history, seed):
        self._cluster = cluster
        self._history = history
        self._random = random.Random(seed)

    async def send(self, method, path, *, expect=(), **options):
        """None if the outcome is unknown."""
        api = self._cluster.nodes[self._random.choice(APIS)].api
        try:
            async with asyncio.timeout(3):
                reply = await api.send(method, path, **options)
        except _LOST:
            return None
        if reply.status not in (200, 201, 503, *expect):
            self._history.surprises.append(f"{method} {path}: {reply.status} {reply.body}")
        unknown = reply.status >= 500 and reply.json["code"] != "overloaded"
        return None if unknown else reply

    async def start_idle_systems(self, states, spared=()):
        reply = await self.send("GET", "/api/systems?limit=100")
        for system in reply.json["data"] if reply and reply.status == 200 else ():
            if system["state"] in states and system["id"] not in spared:
                await self.send("POST", f"/api/systems/{system['id']}/start")


class Publishers:
    """Together they aim at `rate` acknowledged events a second, until `stop` is set."""

    def __init__(self, clients, database_url, history, rate):
        self._clients = clients
        self._database_url = database_url
        self._history = history
        self._rate = rate
        self._began = time.monotonic()
        self._ids = itertools.count(1)
        self._taken_id = None
        self.acknowledged = 0
        self.stop = False

    async def run(self, seed):
        ways = [self._plainly] * 5 + [self._with_a_key] * 2 + [self._from_sql]
        await asyncio.gather(
            *(self._publisher(way, random.Random(f"{seed} {n}")) for n, way in enumerate(ways))
        )

    async def _publisher(self, way, chance):
        while not self.stop:
            ahead = self.acknowledged / self._rate - (time.monotonic() - self._began)
            await asyncio.sleep(max(ahead, 0) + chance.uniform(0, 0.1))
            publish = Publish([self._draft(chance) for _ in range(chance.choice((1, 3, 20, 100)))])
            self._history.publishes.append(publish)
            await way(publish, chance)
            if publish.outcome == "acknowledged":
                self.acknowledged += len(publish.drafts)

    def _draft(self, chance):
        number = next(self._ids)
        [type] = chance.choices(list(TYPES), TYPES.values())
        data = f'{{"z": {number}.10,  "a": "é{"x" * chance.randrange(100)}"}}'
        return Draft(f"e{number}", chance.choice(STREAMS), type, data.encode())

    async def _with_a_key(self, publish, chance):
        """An Idempotency-Key makes the publish a transaction of several statements."""
        await self._plainly(publish, chance, {"Idempotency-Key": publish.drafts[0].id})

    async def _plainly(self, publish, chance, headers=None):
        drafts, expect = publish.drafts, ()
        if self._taken_id and chance.random() < 0.04:
            spoilers = (Draft(self._taken_id, "user", "other", b"0"), Draft("x", "no!", "t", b"0"))
            drafts, expect = [*drafts, chance.choice(spoilers)], (409, 422)
        options = {"data": b"[%b]" % b",".join(map(_json, drafts)), "headers": headers}
        reply = await self._clients.send("POST", "/api/events", expect=expect, **options)
        if reply and reply.status >= 400:
            publish.outcome = "refused"
            return
        if reply is None and chance.random() < 0.5:
            # A refusal of the second try would say nothing of the first.
            reply = await self._clients.send("POST", "/api/events", expect=expect, **options)
        if reply and reply.status < 300:
            receipts = [(each["sequence"], each["position"]) for each in reply.json["data"]]
            publish.outcome, publish.receipts = "acknowledged", receipts[: len(publish.drafts)]
            self._taken_id = drafts[0].id
            if expect:
                self._history.surprises.append(f"The bad publish of {drafts[0].id} was taken")

    async def _from_sql(self, publish, chance):
        rows = [(d.stream, d.type, d.data.decode(), d.id) for d in publish.drafts]
        end = "ROLLBACK" if chance.random() < 0.1 else "COMMIT"
        publish.outcome = "refused"
        with suppress(*_SQL_LOST, *_SQL_OUTAGE):
            connection = await asyncpg.connect(self._database_url)
            try:
                await connection.execute("BEGIN")
                await connection.executemany("SELECT inorder.publish($1, $2, $3, $4)", rows)
                await asyncio.sleep(chance.uniform(0, 0.5))
                publish.outcome = "unknown" if end == "COMMIT" else "refused"
                await connection.execute(end)
                publish.outcome = "acknowledged" if end == "COMMIT" else "refused"
            finally:
                connection.terminate()


def _json(draft):
    names = f'"id": "{draft.id}", "stream": "{draft.stream}", "type": "{draft.type}"'
    return b'{%b, "data": %b}' % (names.encode(), draft.data)

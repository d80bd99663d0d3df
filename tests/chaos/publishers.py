"""Publishes over HTTP and from SQL, and records the outcome of each publish."""

import asyncio
import itertools
import random
import time
from contextlib import suppress

import asyncpg
import msgspec

from tests.chaos.history import Draft, Publish
from tests.chaos.workload import TENANTS

STREAMS = ("user", "person", "order", "invoice", "audit")
TYPES = {"created": 30, "changed": 58, "mfa.on": 4, "mfa.off": 4, "Paid": 4}
# Two hot keys, events without a key, and a thousand keys that are rare. Keys cross streams.
KEYS = {"hot": 250, "hét 🔥": 100, None: 150, "": 10} | {f"key-{n}": 0.5 for n in range(1000)}

_SIZES = (1, 3, 20, 100, 300)
_KEY_LIST, _KEY_WEIGHTS = list(KEYS), list(itertools.accumulate(KEYS.values()))
_SQL_PUBLISH = "SELECT inorder.publish($3, $4, $6, $2, $5, $1)"
_SQL_LOST = (OSError, asyncpg.InterfaceError, asyncpg.InternalClientError)
_SQL_OUTAGE = (asyncpg.OperatorInterventionError, asyncpg.PostgresConnectionError)


class Publishers:
    """Together they aim at `rate` acknowledged events a second, until `stop` is set."""

    def __init__(self, clients, database, history, rate):
        self._clients = clients
        self._database = database
        self._history = history
        self._rate = rate
        self._ids = itertools.count(1)
        # For each tenant, an id that no failover can lose, which bad publishes use again.
        self._taken = {}
        self.acknowledged = 0
        self.stop = False

    async def publish_one_each(self):
        """Call it while there are no faults."""
        chance = random.Random(0)
        for tenant in TENANTS * 100:
            if tenant not in self._taken:
                publish = await self._publish(self._plainly, tenant, 1, chance)
                if publish.outcome == "acknowledged":
                    self._taken[tenant] = publish.drafts[0].id

    async def run(self, seed):
        self._began = time.monotonic()
        ways = [self._plainly] * 8 + [self._with_a_key] * 3 + [self._from_sql] * 2
        await asyncio.gather(
            *(self._publisher(way, random.Random(f"{seed} {n}")) for n, way in enumerate(ways))
        )

    async def _publisher(self, way, chance):
        # In a slow run, large publishes would leave long spells with none.
        sizes = [size for size in _SIZES if size <= max(self._rate / 5, 20)]
        while not self.stop:
            ahead = self.acknowledged / self._rate - (time.monotonic() - self._began)
            await asyncio.sleep(max(ahead, 0) + chance.uniform(0, 0.2))
            publish = await self._publish(way, chance.choice(TENANTS), chance.choice(sizes), chance)
            if publish.outcome != "acknowledged":
                await asyncio.sleep(0.3)

    async def _publish(self, way, tenant, size, chance):
        streams, types = (
            chance.choices(STREAMS, k=size),
            chance.choices([*TYPES], TYPES.values(), k=size),
        )
        keys = chance.choices(_KEY_LIST, cum_weights=_KEY_WEIGHTS, k=size)
        publish = Publish(
            [self._draft(tenant, *each) for each in zip(streams, types, keys, strict=True)]
        )
        self._history.publishes.append(publish)
        await way(publish, chance)
        publish.ended = time.time()
        if publish.outcome == "acknowledged":
            self.acknowledged += size
        return publish

    def _draft(self, tenant, stream, type, key):
        number = next(self._ids)
        data = f'{{"z": {number}.10,  "a": "é{"x" * (number % 97)}"}}'
        return Draft(tenant, f"e{number}", stream, type, key, data.encode())

    async def _with_a_key(self, publish, chance):
        """An Idempotency-Key makes the publish a transaction of several statements."""
        await self._plainly(publish, chance, {"Idempotency-Key": publish.drafts[0].id})

    async def _plainly(self, publish, chance, headers=None):
        drafts, first, expect = publish.drafts, publish.drafts[0], ()
        if first.tenant in self._taken and chance.random() < 0.04:
            conflict = first._replace(id=self._taken[first.tenant], type="other")
            drafts = [*drafts, chance.choice((conflict, first._replace(id="x", stream="no!")))]
            expect = (409, 422)
        call = (first.tenant, "POST", "/api/events")
        options = {"data": _body(drafts), "headers": headers, "expect": expect}
        reply = await self._clients.send(*call, **options)
        if reply and reply.status >= 400:
            publish.outcome = "refused"
            return
        if reply is None and chance.random() < 0.5:
            # A refusal of the second try would say nothing about the first.
            reply = await self._clients.send(*call, **options)
        if reply and reply.status < 300:
            receipts = [(each["sequence"], each["position"]) for each in reply.json["data"]]
            publish.outcome, publish.receipts = "acknowledged", receipts[: len(publish.drafts)]
            if expect:
                self._history.surprises.append(f"The bad publish of {first.id} was accepted")

    async def _from_sql(self, publish, chance):
        rows = [draft._replace(data=draft.data.decode()) for draft in publish.drafts]
        end = "ROLLBACK" if chance.random() < 0.1 else "COMMIT"
        publish.outcome = "refused"
        with suppress(*_SQL_LOST, *_SQL_OUTAGE):
            connection = await asyncpg.connect(self._database.url)
            try:
                await connection.execute("BEGIN")
                await connection.executemany(_SQL_PUBLISH, rows)
                await asyncio.sleep(chance.uniform(0, 0.5))
                publish.outcome = "unknown" if end == "COMMIT" else "refused"
                await connection.execute(end)
                publish.outcome = "acknowledged" if end == "COMMIT" else "refused"
            finally:
                connection.terminate()


def _body(drafts):
    return msgspec.json.encode(
        [
            {"id": d.id, "stream": d.stream, "type": d.type, "data": msgspec.Raw(d.data)}
            | ({} if d.key is None else {"key": d.key})
            for d in drafts
        ]
    )

"""Plans the faults from a seed, and injects them two at a time."""

import asyncio
import random
import signal
import time
from collections import defaultdict
from typing import NamedTuple

from tests.chaos.cluster import APIS, WORKERS
from tests.chaos.history import Fault
from tests.chaos.workload import SYSTEMS

KINDS = {
    "kill": "`kill -9` of a node",
    "freeze": "SIGSTOP and SIGCONT of a node",
    "terminate": "SIGTERM of a node",
    "postgres": "Immediate stop of PostgreSQL",
    "cut": "Database connections cut",
    "silence": "Database connections silent",
    "fail": "Receivers answer 503",
    "reject": "Receivers answer 400",
    "hang": "Receivers hang",
    "reset": "Receivers reset",
    "mail": "Mail server down",
    "stop": "Systems stopped and started",
}
_ON_NODES = ("kill", "freeze", "terminate", "cut", "silence")
# Dealt like cards, so that even a short run has every kind. `none` is a spell without a fault.
_DECK = (*KINDS, "none", "kill", "freeze", "silence")
_LANES = 2


class Step(NamedTuple):
    kind: str
    target: str
    seconds: float
    rest: float
    # For the choices that the fault makes as it goes.
    seed: float


def plan(seed, count):
    chance, steps = random.Random(seed), []
    while sum(step.kind != "none" for step in steps) < count:
        if len(steps) % len(_DECK) == 0:
            deck = chance.sample(_DECK, len(_DECK))
        kind = deck.pop()
        target = chance.choice(APIS + WORKERS * 2) if kind in _ON_NODES else kind
        seconds, rest = chance.uniform(0.3, 4.5), chance.uniform(0.5, 2)
        steps.append(Step(kind, target, seconds, rest, chance.random()))
    return steps


def planned_seconds(steps):
    return sum(step.seconds + step.rest for step in steps) / _LANES


class Nemesis:
    def __init__(self, cluster, receivers, mail, clients, history):
        self._cluster, self._receivers, self._mail_server = cluster, receivers, mail
        self._clients, self._history = clients, history
        self._turns = defaultdict(asyncio.Lock)
        self.stopped = set()

    async def run(self, steps):
        waiting = iter(steps)

        async def lane():
            for step in waiting:
                async with self._turns[step.target]:
                    await self._inject(step)
                await asyncio.sleep(step.rest)

        await asyncio.gather(*(lane() for _ in range(_LANES)))

    async def _inject(self, step):
        fault = Fault(step.kind, step.target, time.time())
        self._history.faults.append(fault)
        await getattr(self, f"_{step.kind}")(step, random.Random(step.seed))
        # A kill is over at once. The time until the node is back excuses nothing.
        fault.ended = fault.began if step.kind == "kill" else time.time()

    async def _none(self, step, _):
        await asyncio.sleep(step.seconds)

    async def _kill(self, step, _):
        await self._cluster.restart(step.target, signal.SIGKILL, step.seconds / 2)

    async def _terminate(self, step, _):
        await self._cluster.restart(step.target, signal.SIGTERM, step.seconds / 4)

    async def _freeze(self, step, _):
        self._cluster.nodes[step.target].send_signal(signal.SIGSTOP)
        await asyncio.sleep(step.seconds)
        self._cluster.nodes[step.target].send_signal(signal.SIGCONT)

    async def _postgres(self, step, _):
        await self._cluster.postgres.crash()
        await asyncio.sleep(step.seconds / 2)
        await self._cluster.postgres.start()

    async def _cut(self, step, _):
        for _ in range(5):
            self._cluster.proxies[step.target].cut()
            await asyncio.sleep(step.seconds / 5)

    async def _silence(self, step, chance):
        self._cluster.proxies[step.target].silence()
        await asyncio.sleep(step.seconds)
        self._cluster.proxies[step.target].heal(resume=chance.random() < 0.5)

    async def _trouble(self, step, chance):
        webhooks = chance.sample(list(self._receivers.webhooks.values()), 4)
        self._receivers.trouble.update(dict.fromkeys(webhooks, step.kind))
        await asyncio.sleep(step.seconds)
        for id in webhooks:
            self._receivers.trouble.pop(id, None)

    _fail = _reject = _hang = _reset = _trouble

    async def _mail(self, step, chance):
        """Receivers reject meanwhile, so that there is something to send."""
        self._mail_server.down = True
        await self._trouble(step._replace(kind="reject"), chance)
        self._mail_server.down = False

    async def _stop(self, step, chance):
        ids = [self._history.systems[n].id for n in chance.sample(range(len(SYSTEMS)), 4)]
        self.stopped.update(ids)
        await self._post_to_all(ids, "stop")
        await asyncio.sleep(step.seconds)
        await self._post_to_all(ids * 2, "start")
        self.stopped.clear()

    async def _post_to_all(self, ids, action):
        calls = (self._clients.send("POST", f"/api/systems/{id}/{action}") for id in ids)
        await asyncio.gather(*calls)

"""Plans the faults from a seed, and injects them three at a time."""

import asyncio
import random
import signal
import time
from functools import partial
from typing import NamedTuple

from tests.chaos.cluster import APIS, WORKERS, expect
from tests.chaos.history import Fault, Layout
from tests.chaos.workload import RESHAPED

# The database adds its own kinds.
KINDS = {
    "kill": "`kill -9` of a node",
    "freeze": "SIGSTOP and SIGCONT of a node",
    "terminate": "SIGTERM of a node",
    "cut": "Database connections cut",
    "silence": "Database connections silent",
    "first_host": "A node restarts while the first database host is silent",
    "fail": "Receivers return 503",
    "reject": "Receivers return 400",
    "hang": "Receivers hang",
    "reset": "Receivers reset",
    "mail": "Mail server down",
    "stop": "Systems stopped and started",
    "lanes": "Lanes changed, in half of the cases in a backlog",
}
_ON_NODES = ("kill", "freeze", "terminate", "cut", "silence", "first_host")
_TWICE = ("kill", "freeze", "silence", "lanes")
_AT_ONCE = 3
# A node gets this long between two faults, so that it has requests under way at the next.
_RECOVERY_SECONDS = 1
_LANE_COUNTS = (1, 2, 3, 4, 8, 16)


class Step(NamedTuple):
    kind: str
    target: str
    seconds: float
    rest: float
    # For the choices that the fault makes as it goes.
    seed: float


def plan(seed, count, database_kinds):
    """The kinds are dealt like cards, so that even a short run has every kind."""
    chance, steps, deck = random.Random(seed), [], []
    kinds = (*KINDS, *database_kinds, *_TWICE)
    while len(steps) < count:
        deck = deck or chance.sample(kinds, len(kinds))
        kind = deck.pop()
        if kind in _ON_NODES:
            target = chance.choice(APIS + WORKERS * 2)
        else:
            target = "database" if kind in database_kinds else kind
        seconds, rest = chance.uniform(0.3, 4.5), chance.uniform(0.1, 0.9)
        steps.append(Step(kind, target, seconds, rest, chance.random()))
    return steps


def planned_seconds(steps):
    """Restarts and base backups add about a second to the average step."""
    return sum(step.seconds + step.rest + 1 for step in steps) / _AT_ONCE


class Nemesis:
    def __init__(self, cluster, receivers, mail, clients, history):
        self._cluster, self._receivers, self._mail_server = cluster, receivers, mail
        self._clients, self._history = clients, history
        self._changing = []  # Systems whose old lanes may still be draining.
        self.stopped = set()

    async def run(self, steps):
        waiting, busy, freed = list(steps), set(), asyncio.Event()

        def needs(step):
            """A target has one fault at a time, and a failover must not lose a change of lanes."""
            if step.kind in self._cluster.database.lossy_faults:
                return {step.target, "lanes"}
            return {step.target, step.kind} if step.kind == "first_host" else {step.target}

        async def take_steps():
            while waiting:
                step = next((step for step in waiting if not needs(step) & busy), None)
                if step is None:
                    freed.clear()
                    await freed.wait()
                    continue
                waiting.remove(step)
                busy.update(needs(step))
                await self._inject(step)
                tasks.create_task(release(step))
                await asyncio.sleep(step.rest)

        async def release(step):
            while step.kind == "lanes" and self._changing:
                changed = partial(self._has_changed_lanes, system := self._changing.pop())
                # The old lanes may have a backlog to deliver, on a machine that is fully loaded.
                await expect(self._history, changed, f"the lanes of {system.id} to change", 180)
            if step.kind in _ON_NODES:
                await asyncio.sleep(_RECOVERY_SECONDS)
            busy.difference_update(needs(step))
            freed.set()

        async with asyncio.TaskGroup() as tasks:
            for _ in range(_AT_ONCE):
                tasks.create_task(take_steps())

    async def _inject(self, step):
        fault, chance = Fault(step.kind, step.target, time.time()), random.Random(step.seed)
        self._history.faults.append(fault)
        if step.target == "database":
            await self._cluster.database.inject(step.kind, step.seconds, chance)
        else:
            await getattr(self, f"_{step.kind}")(step, chance)
        # A kill is over at once. The time until the node is back excuses nothing.
        fault.ended = fault.began if step.kind == "kill" else time.time()

    async def _kill(self, step, _):
        await self._cluster.restart(step.target, signal.SIGKILL, step.seconds / 2)

    async def _terminate(self, step, _):
        await self._cluster.restart(step.target, signal.SIGTERM, step.seconds / 4)

    async def _freeze(self, step, _):
        self._cluster.nodes[step.target].send_signal(signal.SIGSTOP)
        await asyncio.sleep(step.seconds)
        self._cluster.nodes[step.target].send_signal(signal.SIGCONT)

    async def _cut(self, step, _):
        for _ in range(5):
            for proxy in self._cluster.proxies[step.target]:
                proxy.cut()
            await asyncio.sleep(step.seconds / 5)

    async def _silence(self, step, chance):
        proxies, resume = self._cluster.proxies[step.target], chance.random() < 0.5
        for proxy in proxies:
            proxy.silence()
        await asyncio.sleep(step.seconds)
        for proxy in proxies:
            proxy.heal(resume=resume)

    async def _first_host(self, step, _):
        """A new process does not know the writable host. It must get past the silent one."""
        cluster = self._cluster
        cluster.first_host.silence()
        await cluster.restart(step.target, signal.SIGTERM, 0)
        ready = partial(cluster.is_ready, step.target)
        await expect(self._history, ready, f"{step.target} to get past a silent host")
        cluster.first_host.heal(resume=True)

    async def _trouble(self, step, chance):
        await self._disturb(chance.sample(self._receivers.ids, 4), step.kind, step.seconds)

    _fail = _reject = _hang = _reset = _trouble

    async def _disturb(self, webhooks, trouble, seconds):
        self._receivers.trouble.update(dict.fromkeys(webhooks, trouble))
        await asyncio.sleep(seconds)
        for id in webhooks:
            self._receivers.trouble.pop(id, None)

    async def _mail(self, step, chance):
        """Receivers reject meanwhile, so that there is something to send."""
        self._mail_server.down = True
        await self._trouble(step._replace(kind="reject"), chance)
        self._mail_server.down = False

    async def _stop(self, step, chance):
        systems = chance.sample(self._history.systems, 4)
        self.stopped.update(system.id for system in systems)
        await self._post_to_all(systems, "stop")
        await asyncio.sleep(step.seconds)
        await self._post_to_all(systems * 2, "start")
        self.stopped.clear()

    async def _post_to_all(self, systems, action):
        send = self._clients.send
        await asyncio.gather(
            *(send(s.tenant, "POST", f"/api/systems/{s.id}/{action}") for s in systems)
        )

    async def _lanes(self, step, chance):
        """Changes some systems twice, so that the second change can meet the first one's barrier.

        Half of the time one webhook of each fails meanwhile, which leaves the lanes uneven.
        """
        systems = [self._history.systems[number] for number in chance.sample(RESHAPED, 3)]
        failing = [chance.choice(list(s.topics)) for s in systems] if chance.random() < 0.5 else []
        trouble = asyncio.create_task(self._disturb(failing, "fail", step.seconds))
        for _ in range(2):
            await asyncio.sleep(step.seconds * chance.random() / 2)
            await asyncio.gather(*(self._change_lanes(system, chance) for system in systems))
        await trouble
        self._changing += systems

    async def _has_changed_lanes(self, system):
        reply = await self._clients.send(system.tenant, "GET", f"/api/systems/{system.id}/lanes")
        if reply and reply.status == 200 and not reply.json["changing"]:
            return True
        await asyncio.sleep(0.2)
        return False

    async def _change_lanes(self, system, chance):
        # A system that began by key stays so, which lets its keys be checked across streams.
        by = chance.choice(("key", system.layouts[0].by))
        layout = Layout(chance.choice(_LANE_COUNTS), by, time.time())
        change = {"lanes": layout.lanes, "laneBy": layout.by}
        path = f"/api/systems/{system.id}"
        reply = await self._clients.send(system.tenant, "PATCH", path, json=change)
        if reply is None or reply.status == 200:
            system.layouts.append(layout._replace(confirmed=reply is not None))

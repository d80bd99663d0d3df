"""Random mixes of actions against the real database and runner, compared with a plain model."""

import asyncio
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from operator import itemgetter

import aiohttp
import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.support.lanes import lane_of
from tests.support.mail import MailServer
from tests.support.nodes import node_in_process
from tests.support.receiver import Receiver
from tests.support.waiting import until

KINDS = ["a/x", "a/y", "b/x", "b/y"]
TOPICS = {"*": KINDS, "a": ["a/x", "a/y"], "*/x": ["a/x", "b/x"], "b/y, a/x": ["b/y", "a/x"]}
topics = st.sampled_from(list(TOPICS))
picks = st.integers(0, 20)


@dataclass
class Hook:
    path: str
    id: str
    # The topic that was in force for each event of the log.
    topics: list
    topic: str
    done: int
    failing: bool = False
    blocked_at: int | None = None
    # Each request: its position, the previous position it names, and whether it is accepted.
    requests: list = field(default_factory=list)
    accepted: int = 0


class Model:
    """One event at a time, to every webhook that has it pending. A failure is final."""

    def __init__(self):
        self.log, self.hooks, self.state, self.halts = [], [], "stopped", 0

    def waiting_for(self, position):
        kind = self.log[position - 1]
        return [
            h for h in self.hooks if h.done < position and kind in TOPICS[h.topics[position - 1]]
        ]

    @property
    def cursor(self):
        return next(
            (p - 1 for p in range(1, len(self.log) + 1) if self.waiting_for(p)), len(self.log)
        )

    def run(self):
        while self.state == "running" and (position := self.cursor + 1) <= len(self.log):
            for hook in self.waiting_for(position):
                hook.requests.append((position, hook.accepted, not hook.failing))
                if hook.failing:
                    hook.blocked_at, self.state = position, "halted"
                else:
                    hook.done = hook.accepted = position
            self.halts += self.state == "halted"


class Machine(RuleBasedStateMachine):
    def __init__(self, run, api, receiver, tenant):
        super().__init__()
        self.run, self.receiver, self.tenant = run, receiver, tenant
        run(api.post("/api/tenants", {"id": tenant}))
        self.api = api.using(tenant=tenant)
        self.system = run(self.api.system(start=False))
        self.model, self.ids, self.every_hook = Model(), [], []
        receiver.requests.clear()
        receiver.respond = lambda d: (
            400 if any(h.failing and h.path == d.path for h in self.every_hook) else 200
        )

    def hook(self, pick):
        return self.model.hooks[pick % len(self.model.hooks)]

    @initialize(topic=topics)
    def begin(self, topic):
        self.add_webhook(topic, False)
        self.start()

    @rule(kinds=st.lists(st.sampled_from(KINDS), min_size=1, max_size=5))
    def publish(self, kinds):
        self.ids += [receipt["id"] for receipt in self.run(self.api.publish(*kinds))]
        self.model.log += kinds
        for hook in self.model.hooks:
            hook.topics += [hook.topic] * len(kinds)

    @precondition(lambda self: len(self.model.hooks) < 3)
    @rule(topic=topics, from_beginning=st.booleans())
    def add_webhook(self, topic, from_beginning):
        path, head = f"/{self.tenant}/{len(self.every_hook)}", len(self.model.log)
        start = "beginning" if from_beginning else "now"
        added = self.run(self.system.add_webhook(self.receiver.url + path, topic, startFrom=start))
        self.every_hook.append(
            Hook(path, added["id"], [topic] * head, topic, 0 if from_beginning else head)
        )
        self.model.hooks.append(self.every_hook[-1])

    @precondition(lambda self: len(self.model.hooks) > 1)
    @rule(pick=picks)
    def remove_webhook(self, pick):
        hook = self.hook(pick)
        self.run(self.api.delete(f"{self.system.path}/webhooks/{hook.id}"))
        self.model.hooks.remove(hook)

    @rule(pick=picks, topic=topics)
    def edit_topic(self, pick, topic):
        hook = self.hook(pick)
        self.run(self.api.patch(f"{self.system.path}/webhooks/{hook.id}", {"topic": topic}))
        hook.topic = topic

    @rule(pick=picks)
    def break_or_fix_a_receiver(self, pick):
        self.hook(pick).failing ^= True

    @rule()
    def start(self):
        self.run(self.system.start())
        self.model.state = "running"

    @rule()
    def stop(self):
        self.run(self.system.stop())
        self.model.state = "stopped"

    @precondition(
        lambda self: any(h.blocked_at and h.blocked_at > h.done for h in self.model.hooks)
    )
    @rule()
    def skip(self):
        position = min(h.blocked_at for h in self.model.hooks if (h.blocked_at or 0) > h.done)
        blocked = [h for h in self.model.waiting_for(position) if (h.blocked_at or 0) >= position]
        self.run(self.system.post("skip", {"eventId": self.ids[position - 1]}))
        for hook in blocked:
            hook.done = position

    @precondition(lambda self: self.model.state != "running")
    @rule(to=picks, pick=st.none() | picks)
    def seek(self, to, pick):
        to %= len(self.model.log) + 1
        chosen = self.model.hooks if pick is None else [self.hook(pick)]
        self.run(
            self.system.post(
                "seek", {"to": to, "webhookId": None if pick is None else chosen[0].id}
            )
        )
        for hook in chosen:
            hook.done, hook.blocked_at = to, None

    @invariant()
    def receivers_got_what_the_model_says(self):
        self.model.run()
        expected = (self.model.state, self.model.cursor)
        self.run(self.system.until(lambda status: (status["state"], status["cursor"]) == expected))
        for hook in self.every_hook:
            assert hook.requests == [
                (d.position, int(d.headers["inorder-previous-position"]), d.accepted)
                for d in self.receiver.at(hook.path)
            ]

    def teardown(self):
        actions = [entry["action"] for entry in self.run(self.system.listed("history"))]
        self.run(self.api.delete(self.system.path))
        assert actions.count("halted") == self.model.halts


class LaneModel:
    """One webhook. A refused event blocks its lane until the next start, and nothing else."""

    def __init__(self):
        self.log, self.refused, self.running = [], set(), True
        self.lanes = self.wanted = (1, "key")
        # Each request: its position, its lane, and whether it is accepted.
        self.requests, self.accepted, self.blocked = [], set(), set()

    def lane(self, position):
        (stream, key), (lanes, by) = self.log[position - 1], self.lanes
        return lane_of((by == "key" and key) or stream, lanes)

    @property
    def pending(self):
        return [p for p in range(1, len(self.log) + 1) if p not in self.accepted]

    def run(self):
        if self.lanes != self.wanted:
            barrier = max((request[0] for request in self.requests), default=0)
            self.send(barrier)
            if any(position <= barrier for position in self.pending):
                return
            self.lanes = self.wanted
        self.send(len(self.log))

    def send(self, through):
        for position in self.pending:
            if self.running and position <= through and self.lane(position) not in self.blocked:
                accepted = self.log[position - 1][1] not in self.refused
                self.requests.append((position, self.lane(position), accepted))
                (self.accepted if accepted else self.blocked).add(
                    position if accepted else self.lane(position)
                )


class LaneMachine(RuleBasedStateMachine):
    # One key is hot, and some events have none.
    keys = st.sampled_from(["hot", "hot", "hot", None, "a", "b", "c", "d"])

    def __init__(self, run, api, receiver, tenant):
        super().__init__()
        self.run, self.receiver, self.model = run, receiver, LaneModel()
        run(api.post("/api/tenants", {"id": tenant}))
        self.api = api.using(tenant=tenant)
        self.system = run(self.api.system(receiver.url, retry={"schedule": [3600]}))
        receiver.requests.clear()
        receiver.respond = lambda d: 503 if d.json.get("key") in self.model.refused else 200

    @rule(events=st.lists(st.tuples(st.sampled_from("st"), keys), min_size=1, max_size=8))
    def publish(self, events):
        new = [{"stream": stream, "type": "x", "key": key, "data": 0} for stream, key in events]
        self.run(self.api.post("/api/events", new))
        self.model.log += events

    @rule(lanes=st.sampled_from([1, 2, 3, 8]), by=st.sampled_from(["key", "key", "stream"]))
    def change_lanes(self, lanes, by):
        self.run(self.api.patch(self.system.path, {"lanes": lanes, "laneBy": by}))
        self.model.wanted = (lanes, by)

    @rule(key=keys)
    def refuse_or_accept_a_key(self, key):
        self.model.refused ^= {key}

    @rule()
    def start(self):
        self.run(self.system.start())
        self.model.running, self.model.blocked = True, set()

    @rule()
    def stop(self):
        self.run(self.system.stop())
        self.model.running = False

    @invariant()
    def the_receiver_got_what_the_model_says(self):
        model = self.model
        model.run()

        async def settled():
            lanes = await self.api.get(f"{self.system.path}/lanes")
            return (
                (lanes["lanes"], lanes["laneBy"]) == model.lanes
                and len(await self.system.listed("attempts")) >= len(model.requests)
                and sum(lane["pending"] for lane in lanes["data"]) == len(model.pending)
            )

        self.run(until(settled, lambda: f"{model.requests}, not {self.receiver.sent()}"))
        got = [(d.position, d.json.get("lane", 0), d.accepted) for d in self.receiver.requests]
        assert sorted(got, key=itemgetter(1)) == sorted(model.requests, key=itemgetter(1))

    def teardown(self):
        self.run(self.api.delete(self.system.path))


@pytest.mark.parametrize(("kind", "examples"), [(Machine, 25), (LaneMachine, 15)])
def test_delivery_follows_the_model(databases, kind, examples):
    async def set_up(stack):
        enter = stack.enter_async_context
        url, session = await enter(databases.fresh()), await enter(aiohttp.ClientSession())
        mail, receiver = await enter(MailServer()), await enter(Receiver())
        return await enter(node_in_process(session, url, smtp_url=mail.url)), receiver

    with asyncio.Runner() as runner:
        stack, tenants = AsyncExitStack(), (f"t{n}" for n in range(10**6))
        try:
            api, receiver = runner.run(set_up(stack))
            quick = settings(
                max_examples=examples,
                stateful_step_count=30,
                deadline=None,
                database=None,
                suppress_health_check=list(HealthCheck),
            )
            machine = seed(7)(lambda: kind(runner.run, api, receiver, next(tenants)))
            run_state_machine_as_test(machine, settings=quick)
        finally:
            runner.run(stack.aclose())

"""Publishing, reading and recording progress, as Citus reports them."""

import re
from collections import defaultdict

import pytest

from base.postgres.database import Database
from streams.publishing.append import APPEND
from systems.delivery import progress
from tests.support.nodes import node_in_process
from tests.support.postgres import connect
from tests.support.waiting import until

_SHARDS = """
SELECT shardid FROM pg_dist_shard WHERE shardminvalue = (
    SELECT shardminvalue FROM pg_dist_shard
    WHERE shardid = get_shard_id_for_distribution_column('inorder.logs', 'acme'::text))
"""


@pytest.fixture
async def issued(distributed, monkeypatch):
    """For each statement and its first argument: what Citus sent to other nodes, and to where."""
    for server in distributed.all:
        await server.value("ALTER SYSTEM SET citus.log_remote_commands = on")
        await server.value("SELECT pg_reload_conf()")
    commands, invoke = defaultdict(list), Database._invoke

    async def recording(self, connection, method, args):
        first = args[1] if method == "fetch" and len(args) > 1 else None
        notices = commands[args[0], first if isinstance(first, str) else None]

        def note(_, notice):
            if notice.message.startswith("issuing"):
                notices.append((notice.message, int(re.search(r":(\d+) conn", notice.detail)[1])))

        connection.add_log_listener(note)
        try:
            return await invoke(self, connection, method, args)
        finally:
            connection.remove_log_listener(note)

    monkeypatch.setattr(Database, "_invoke", recording)
    return commands


def two_phase(issued):
    return [key for key, sent in issued.items() if any("PREPARE TRANS" in c for c, _ in sent)]


async def test_a_tenants_work_touches_one_shard_without_two_phase_commit(
    distributed, issued, session, receiver, tmp_path
):
    async with node_in_process(session, distributed.url, data_dir=tmp_path) as operator:
        await operator.post("/api/tenants", {"id": "acme"})
        api = operator.using(tenant="acme")
        receiver.respond = lambda _: 503 if len(receiver.requests) == 1 else 200
        systems = [await api.system(receiver.url, retry={"schedule": [0.1]}, lanes=8)]
        systems += [await api.system(receiver.url, "user/created", retry={"schedule": [0.1]})]
        for number in range(12):
            await api.publish("user/created", "order/paid", key=str(number))
        await api.publish(id="once")
        event = {"stream": "user", "type": "created", "data": 1}
        await api.post("/api/events", event, headers={"Idempotency-Key": "k"})
        async with connect(distributed.url) as sql:
            await sql.execute("SELECT inorder.publish('user', 'created', '1', 'sql', NULL, 'acme')")
            own = {row[0] for row in await sql.fetch(_SHARDS)}
        await until(lambda: receiver.accepted().count(27) == 2)
        for path in ("events?after=0&topic=order", "events/once", "streams/user/events"):
            await api.get(f"/api/{path}")
        for system in systems:
            await system.caught_up()

        home = (await distributed.worker_of("acme")).port
        of_acme = {sql: sent for (sql, first), sent in issued.items() if first == "acme"}
        for statement in (APPEND, progress._ACCEPT_ONE, progress._RETRY):
            assert of_acme[statement], statement
        assert any(sent for sql, sent in of_acme.items() if "SELECT page.*" in sql)
        for statement, sent in of_acme.items():
            assert {port for _, port in sent} <= {home}, statement
            named = {int(id) for c, _ in sent for id in re.findall(r"inorder\.\w+_(\d{6})\b", c)}
            assert named <= own, statement
        assert two_phase(issued) == []

        # The same record does show a two-phase commit where there is one.
        both = "UPDATE inorder.tenants SET max_systems = 5"
        await operator.services.db.run(both)
        assert two_phase(issued) == [(both, None)]

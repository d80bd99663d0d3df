"""The guide's recipe and every store of both libraries get the same requests, from empty tables."""

import asyncio
import base64
import hmac
import json
import re
import sqlite3
import time
from contextlib import closing

import asyncpg
import psycopg
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from inorder_client import AsyncPostgresStore, AsyncReceiver, PostgresStore, Receiver, SqliteStore
from inorder_client._sql import execute, execute_async
from psycopg.rows import dict_row
from sqlalchemy.ext.asyncio import async_sessionmaker
from sqlalchemy.orm import sessionmaker

from tests.clients.node import ROOT
from tests.clients.test_sql import async_engine, engine, with_async_psycopg

KEY = b"a key of the right size."
SECRET = f"whsec_{base64.b64encode(KEY).decode()}"
PRIVATE_KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
SECRETS = [SECRET, f"whpk_{base64.b64encode(PRIVATE_KEY.public_key().public_bytes_raw()).decode()}"]
INSERT = "INSERT INTO handled (id) VALUES (:id)"
HUGE = 2**53 - 2


def with_hmac(content, key=KEY):
    return f"v1,{base64.b64encode(hmac.digest(key, content, 'sha256')).decode()}"


def with_ed25519(content, key=PRIVATE_KEY):
    return f"v1a,{base64.b64encode(key.sign(content)).decode()}"


def signed(body, age=0, sign=with_hmac):
    timestamp = str(int(time.time()) - age)
    signature = sign(f"id.{timestamp}.".encode() + body)
    return {"webhook-id": "id", "webhook-timestamp": timestamp, "webhook-signature": signature}


def request(positions, previous=None, *, lane=None, fail=None, more=None, **signing):
    """A list of positions is a batch. Without `previous`, it is a replay."""
    batch = isinstance(positions, list)
    common = {"type": "t", "timestamp": "2026-01-02T03:04:05Z", "tenant": "a", "stream": "s"}
    common |= {"sequence": 1} | ({} if lane is None else {"lane": lane})
    events = [
        {"id": str(n), "position": n, "data": "fail" if n == fail else "é", **common}
        for n in (positions if batch else [positions])
    ]
    body = json.dumps({"events": events} if batch else events[0], ensure_ascii=False).encode()
    name = "inorder-previous-position" if lane is None else "inorder-lane-previous-position"
    headers = {"inorder-replay": "true"} if previous is None else {name: str(previous)}
    return body, signed(body, **signing) | headers | (more or {})


def scenarios():
    """Each step is a request, the status that it gets, and the positions that are handled."""
    yield "duplicates and a failover", [
        (request(3, 0), 200, [3]),
        (request(3, 0), 200, []),
        (request(7, 3), 200, [7]),
        (request(3, 0, age=60), 200, []),
        (request(HUGE, 3), 200, [HUGE]),
        (request(HUGE + 1, HUGE), 200, [HUGE + 1]),
    ]  # fmt: skip
    yield "a batch that fails and then grows", [
        (request([1, 2], 0, fail=2), 500, []),
        (request([1, 2], 0), 200, [1, 2]),
        (request([1, 2, 3], 0), 200, [3]),
    ]  # fmt: skip
    yield "lanes", [
        (request(1, 0), 200, [1]),
        (request(5, 0, lane=1), 200, [5]),
        (request(2, 1, lane=0), 200, [2]),
        (request(5, 0, lane=1, more={"inorder-lane": "2"}), 200, []),
        (request(9, 7, lane=1), 409, []),
        (request(6, 2), 200, [6]),
    ]  # fmt: skip
    yield "replays and tests", [
        (request(0, 0, more={"inorder-test": "true"}), 200, []),
        (request(0), 200, []),
        (request(4, 0, more={"inorder-test": "true"}), 200, [4]),
        (request(2), 200, [2]),
        (request(9), 200, [9]),
        (request(2, age=60), 503, []),
        (request(5, 4), 200, [5]),
    ]  # fmt: skip
    yield "seeks", [
        (request([1, 2, 3, 4], 0), 200, [1, 2, 3, 4]),
        (request(2, 4, fail=2), 500, []),
        (request(2, 4), 200, [2]),
        (request(2, 4), 200, []),
        (request([2, 3], 4), 200, [3]),
        (request(4, 3), 200, [4]),
        (request(2, 4, age=60), 503, []),
        (request(4, 4), 200, [4]),
        (request(5, 4), 200, [5]),
    ]  # fmt: skip
    yield "a restored receiver", [
        (request(1, 0), 200, [1]),
        (request(4, 3), 409, []),
        (request(1, 3), 200, []),
        (request(2, 1), 200, [2]),
    ]  # fmt: skip
    yield "an empty receiver on an old webhook", [
        (request(4, 3), 409, []),
        (request(1, 3), 200, [1]),
    ]  # fmt: skip
    body, headers = request(1, 0)
    yield "signatures", [
        ((body + b" ", headers), 401, []),
        ((body, {}), 401, []),
        ((body, headers | {"webhook-id": "other"}), 401, []),
        (request(1, 0, age=400), 401, []),
        (request(1, 0, age=-400), 401, []),
        (request(1, 0, sign=lambda c: with_hmac(c, b"other")), 401, []),
        (request(1, 0, sign=lambda c: f"{with_hmac(c, b'other')} {with_hmac(c)}"), 200, [1]),
    ]  # fmt: skip


def library_scenarios():
    other = Ed25519PrivateKey.from_private_bytes(bytes(32))
    yield "Ed25519", [
        (request(1, 0, sign=lambda c: with_ed25519(c, other)), 401, []),
        (request(1, 0, sign=with_ed25519), 200, [1]),
        (request(2, 1, sign=lambda c: f"{with_ed25519(c, other)} {with_ed25519(c)}"), 200, [2]),
    ]  # fmt: skip
    bodies = [b"", b"[]", b"null", b"\xff", b'{"events": []}', b'{"position": "1"}']
    signatures = ["", "v1", "v1,", "v1,!", "v1a,AAAA", "v1,a,b"]
    yield "bad input", [
        *(((body, signed(body)), 400, []) for body in bodies),
        *((request(1, 0, more={"webhook-signature": each}), 401, []) for each in signatures),
        (request(1, 0, more={"webhook-timestamp": "9" * 5000}), 401, []),
        (request(1, "x"), 400, []),
    ]  # fmt: skip
    yield "without follow_seeks", [
        (request([1, 2], 0), 200, [1, 2]),
        (request([1, 2, 3], 2), 200, [3]),
    ]  # fmt: skip


async def check(receive, take_handled, all_scenarios):
    # The first requests race each other, and race to create the table.
    racers = [receive("race", *request(1, 0, lane=lane)) for lane in (0, 0, 0, 1)]
    assert await asyncio.gather(*racers) == [200] * 4
    assert await take_handled() == [1, 1]
    for name, steps in all_scenarios:
        for number, ((body, headers), status, positions) in enumerate(steps):
            got = await receive(name, body, headers), await take_handled()
            assert got == (status, positions), (name, number)


def record(event, db):
    execute(db, INSERT, id=event.id)
    if event.data == "fail":
        raise RuntimeError("on purpose")


async def record_async(event, db):
    await execute_async(db, INSERT, id=event.id)
    if event.data == "fail":
        raise RuntimeError("on purpose")


def through(store):
    async def receive(name, body, headers):
        options = {"follow_seeks": "follow_seeks" not in name}
        headers = {header.title(): value for header, value in headers.items()}
        if isinstance(store, AsyncPostgresStore):
            receiver = AsyncReceiver(name, SECRETS, store, record_async, **options)
            return (await receiver.receive(body, headers)).status
        receiver = Receiver(name, SECRETS, store, record, **options)
        return (await asyncio.to_thread(receiver.receive, body, headers)).status

    return receive


@pytest.fixture
async def take_handled(sql):
    await sql.execute("CREATE TABLE handled (id text, number serial)")

    async def take():
        rows = await sql.fetch("DELETE FROM handled RETURNING number, id")
        return [int(id) for _, id in sorted(map(tuple, rows))]

    return take


async def test_the_recipe_in_the_guide(database, sql, take_handled):
    page = (ROOT / "docs/guides/receivers.md").read_text().partition("## Drop duplicates")[2]
    create, recipe, set_position = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    await sql.execute(create)
    exec(recipe, names := {})

    def handle(event, db):
        db.execute("INSERT INTO handled (id) VALUES (%s)", [event["id"]])
        if event["data"] == "fail":
            raise ZeroDivisionError

    def receive(name, body, headers):
        with psycopg.connect(database, autocommit=True) as db:
            try:
                return names["receive"](db, name, SECRET, handle, body, headers)
            except ZeroDivisionError:
                return 500

    await check(lambda *given: asyncio.to_thread(receive, *given), take_handled, scenarios())
    assert receive("example", *request(31, 28)) == 409
    await sql.execute(set_position)
    assert receive("example", *request(31, 28)) == 200


STORES = {
    "psycopg": lambda url: PostgresStore(
        lambda: psycopg.connect(url, autocommit=True, row_factory=dict_row)
    ),
    "sqlalchemy-engine": lambda url: PostgresStore(engine(url).begin),
    "sqlalchemy-session": lambda url: PostgresStore(sessionmaker(engine(url))),
    "psycopg-async": lambda url: AsyncPostgresStore(lambda: with_async_psycopg(url)),
    "sqlalchemy-async": lambda url: AsyncPostgresStore(async_sessionmaker(async_engine(url))),
}


@pytest.mark.parametrize("driver", STORES)
async def test_the_postgres_stores(database, take_handled, driver):
    await check(through(STORES[driver](database)), take_handled, scenarios())


async def test_the_async_receiver(database, take_handled):
    async with asyncpg.create_pool(database, min_size=4) as pool:
        receive = through(AsyncPostgresStore(pool.acquire))
        await check(receive, take_handled, [*scenarios(), *library_scenarios()])


async def test_the_sqlite_store(tmp_path):
    with closing(sqlite3.connect(tmp_path / "app.db", isolation_level=None)) as db:
        db.execute("CREATE TABLE handled (id text)")

        async def take_handled():
            rows = db.execute("DELETE FROM handled RETURNING rowid, id").fetchall()
            return [int(id) for _, id in sorted(rows)]

        receive = through(SqliteStore(tmp_path / "app.db"))
        await check(receive, take_handled, [*scenarios(), *library_scenarios()])


async def test_the_node_receiver(database, take_handled, node_app, start, session):
    program = ["node", node_app / "recording_receiver.mjs"]
    receiver = start(program, DATABASE_URL=database, SECRETS=" ".join(SECRETS))
    url = (await receiver.says(r"http://\S+/"))[0]

    async def receive(name, body, headers):
        query = "?no" if "follow_seeks" in name else ""
        async with session.post(url + name + query, data=body, headers=headers) as response:
            return response.status

    await check(receive, take_handled, [*scenarios(), *library_scenarios()])


def test_a_setup_that_would_lose_events_is_refused(tmp_path):
    store = SqliteStore(tmp_path / "app.db")
    with pytest.raises(TypeError, match="needs AsyncReceiver"):
        Receiver("a", SECRET, store, record_async)
    hidden = Receiver("a", SECRET, store, lambda event, db: record_async(event, db))
    assert hidden.receive(*request(1, 0)).status == 500
    with pytest.raises(TypeError, match="needs an async store"):
        AsyncReceiver("a", SECRET, store, record_async)
    with pytest.raises(ValueError, match="needs a file"):
        SqliteStore(":memory:")
    for secret in ("", None, [], "whsec_", "whsec_!", "whpk_AAAA", "plain"):
        with pytest.raises(ValueError, match="secret"):
            Receiver("a", secret, store, record)

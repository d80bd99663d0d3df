"""Publishing inside the caller's transaction, with each driver."""

import asyncio
from contextlib import asynccontextmanager, contextmanager, suppress

import asyncpg
import psycopg
import pytest
from inorder_client import publish_in_transaction, publish_in_transaction_async
from psycopg.rows import dict_row
from sqlalchemy import NullPool, create_engine
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session

from tests.inorder.cli.commands import logged
from tests.support.waiting import until

DATA = {"text": "é😀 %s :id $1 ' \u0000", "n": 2**70}


def engine(url):
    return create_engine(
        "postgresql+psycopg://", creator=lambda: psycopg.connect(url), poolclass=NullPool
    )


def async_engine(url):
    return create_async_engine(
        "postgresql+asyncpg://", async_creator=lambda: asyncpg.connect(url), poolclass=NullPool
    )


@contextmanager
def session(url):
    with Session(engine(url)) as db, db.begin():
        yield db


@asynccontextmanager
async def async_session(url):
    async with AsyncSession(async_engine(url)) as db, db.begin():
        yield db


@asynccontextmanager
async def with_asyncpg(url):
    async with asyncpg.create_pool(url, min_size=1) as pool, pool.acquire() as db, db.transaction():
        yield db


@asynccontextmanager
async def with_async_psycopg(url):
    async with await psycopg.AsyncConnection.connect(url) as db:
        yield db


BLOCKING = [
    lambda url: psycopg.connect(url, row_factory=dict_row),
    lambda url: engine(url).begin(),
    session,
]
ASYNC = [with_asyncpg, with_async_psycopg, lambda url: async_engine(url).begin(), async_session]


async def test_only_committed_events_are_published(api, database):
    ids = []

    def publish_blocking():
        for transaction in BLOCKING:
            with suppress(ZeroDivisionError), transaction(database) as db:
                publish_in_transaction(db, "s", "t", "rolled back")
                raise ZeroDivisionError
            with transaction(database) as db:
                ids.append(publish_in_transaction(db, "s", "t", DATA, key="k"))

    await asyncio.to_thread(publish_blocking)
    for number, transaction in enumerate(ASYNC):
        with suppress(ZeroDivisionError):
            async with transaction(database) as db:
                await publish_in_transaction_async(db, "s", "t", "rolled back")
                raise ZeroDivisionError
        async with transaction(database) as db:
            ids.append(await publish_in_transaction_async(db, "s", "t", DATA, id=f"a{number}"))

    async def last_is_in():
        return "a3" in await logged(api, "id")

    await until(last_is_in)
    assert await logged(api, "id") == ids
    assert await logged(api) == [DATA] * 7
    assert await logged(api, "key") == ["k"] * 3 + [None] * 4


async def test_the_wrong_kind_of_connection_is_an_error_and_not_a_lost_event(database):
    for transaction in ASYNC:
        async with transaction(database) as db:
            with pytest.raises(TypeError, match="is asynchronous"):
                publish_in_transaction(db, "s", "t", 1)
    for transaction in BLOCKING:
        with transaction(database) as db, pytest.raises(TypeError, match="not asynchronous"):
            await publish_in_transaction_async(db, "s", "t", 1)

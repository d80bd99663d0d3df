"""Fills a database faster than the API would: long logs, and systems by the thousand."""

import asyncio
from typing import Any

from base.ids import new_id
from benchmarks import events
from benchmarks.serve import SECRET_KEY, Serve
from streams.events import Draft
from streams.publishing.append import APPEND, append_arguments
from streams.tenants import DEFAULT
from systems.model.credentials import Secrets
from systems.model.vault import Vault
from systems.outbound.profiles import new_secret

# The stream of the system that is copied. Each copy listens to this and its own number.
QUIET = "quiet"

_STATEMENT_BYTES = 4 << 20
# Goes through JSON, so that it names only the columns that differ between copies.
_COPY = """
INSERT INTO inorder.{table} OVERRIDING SYSTEM VALUE
SELECT copy.* FROM inorder.{table} t, unnest($3::text[]) WITH ORDINALITY c(sealed, n),
jsonb_populate_record(
    NULL::inorder.{table},
    replace(replace(replace(to_jsonb(t)::text, $1, $1 || n), $2, $2 || n), $4, $4 || n)::jsonb
    || jsonb_build_object('sealed', c.sealed, 'slot', n + 1000000)
    || jsonb_build_object('worker_id', NULL, 'seen_revision', 0)
) copy
WHERE t.{column} IN ($1, $2)
"""
_COPIED = {"systems": "id", "webhooks": "id", "topics": "webhook_id", "cursors": "webhook_id"}


def append_call(drafts: list[Draft]) -> list[Any]:
    """The text and the arguments of the statement with which Inorder appends."""
    arguments, _, _ = append_arguments(drafts, [new_id("evt") for _ in drafts])
    return [APPEND, DEFAULT, 0, *arguments]


def drafts_of(numbers: range, rest: bytes) -> list[Draft]:
    return [
        Draft(
            events.STREAMS[number % len(events.STREAMS)],
            events.TYPE if (number + 1) % events.RARE_EVERY else events.RARE_TYPE,
            events.STAMP % (0, number) + rest,
        )
        for number in numbers
    ]


async def load_log(serve: Serve, count: int, data_bytes: int = events.DATA_BYTES) -> None:
    """In a log that was empty, the rare type is at each multiple of `RARE_EVERY`."""
    step, rest = _STATEMENT_BYTES // data_bytes, events.padding(data_bytes)

    def prepare(start: int) -> list[Any]:
        return append_call(drafts_of(range(start, min(start + step, count)), rest))

    call = prepare(0)
    for following in range(step, count + step, step):
        _, call = await asyncio.gather(serve.db.fetch(*call), asyncio.to_thread(prepare, following))
    await serve.settle()


async def copy_system(serve: Serve, id: str, copies: int) -> None:
    """Each copy has its own topic and secret, and the worker claims it like any other system."""
    webhook = (await serve.call("GET", f"/systems/{id}/webhooks"))["data"][0]["id"]
    vault = Vault(SECRET_KEY)
    sealed = [Secrets(secret=new_secret()).seal(vault, f"{webhook}{n + 1}") for n in range(copies)]
    async with serve.db.transaction():
        for table, column in _COPIED.items():
            statement = _COPY.format(table=table, column=column)
            await serve.db.execute(statement, id, webhook, sealed, QUIET)

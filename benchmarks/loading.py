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
from systems.outbound.signing import new_secret

# The stream of the system that is copied. Each copy listens to this and its own number.
QUIET = "quiet"

# The same rows as `inorder.append` writes, for the positions 1 to $2 in $3 streams.
_NUMBERED = f"""(
    SELECT n, 'stream-' || (n - 1) % $3 AS stream, CASE n % {events.RARE_EVERY}
        WHEN 0 THEN '{events.RARE_TYPE}' ELSE '{events.TYPE}' END AS type
    FROM generate_series(1, $2::bigint) n
) e"""
_EVENTS = f"""
INSERT INTO inorder.events
    (tenant, position, sequence, timestamp, logged_at, id, stream, type, key, data)
SELECT $1, n, (n - 1) / $3 + 1, now(), now(), 'evt_' || lpad(to_hex(n), 27, '0'), stream, type,
    'key-' || n % {events.KEYS}, $4
FROM {_NUMBERED}
"""
_CATALOGUE = f"""
WITH kinds AS (
    INSERT INTO inorder.event_types (tenant, stream, type)
    SELECT DISTINCT $1, stream, type FROM {_NUMBERED} ORDER BY stream RETURNING stream, type
), streams AS (
    INSERT INTO inorder.streams (tenant, name, sequence) SELECT DISTINCT $1, stream, 0 FROM kinds
)
INSERT INTO inorder.types (tenant, type) SELECT DISTINCT $1, type FROM kinds
"""
_HEAD = "UPDATE inorder.logs SET head = $2, last_logged_at = now() WHERE tenant = $1"
# Goes through JSON, so that it names only the columns that differ between copies.
_COPY = """
INSERT INTO inorder.{table} OVERRIDING SYSTEM VALUE
SELECT copy.* FROM inorder.{table} t, unnest($3::text[]) WITH ORDINALITY c(sealed, n),
jsonb_populate_record(
    NULL::inorder.{table},
    replace(replace(replace(to_jsonb(t)::text, $1, $1 || n), $2, $2 || n), $4, $4 || n)::jsonb
    || jsonb_build_object('sealed', c.sealed, 'slot', n + 1000000)
    || jsonb_build_object('worker_id', NULL, 'loaded_revision', 0)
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


async def load_log(
    serve: Serve,
    count: int,
    *,
    streams: int = len(events.STREAMS),
    data_bytes: int = events.DATA_BYTES,
) -> None:
    """The log must be empty. The rare type is at each multiple of `RARE_EVERY`."""
    data = events.STAMP % (0, 0) + events.padding(data_bytes)
    async with serve.connection() as second:
        await second.execute("SET work_mem = '256MB'")
        await asyncio.gather(
            serve.db.execute(_EVENTS, DEFAULT, count, streams, data),
            second.execute(_CATALOGUE, DEFAULT, count, streams),
        )
    await serve.db.execute(_HEAD, DEFAULT, count)
    serve.loaded = count
    await serve.settle()


async def copy_system(serve: Serve, id: str, copies: int) -> None:
    """The worker claims each copy like any other system. Each has a secret of its own, and a
    topic of its own if the original listens to `QUIET`."""
    webhook = (await serve.call("GET", f"/systems/{id}/webhooks"))["data"][0]["id"]
    vault = Vault(SECRET_KEY)
    sealed = [Secrets(secret=new_secret()).seal(vault, f"{webhook}{n + 1}") for n in range(copies)]
    async with serve.db.transaction():
        for table, column in _COPIED.items():
            statement = _COPY.format(table=table, column=column)
            await serve.db.execute(statement, id, webhook, sealed, QUIET)

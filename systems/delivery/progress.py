"""The statements that runners make all the time, grouped across a tenant's systems and lanes.

A group never mixes tenants, so one tenant's locks hold up no other's commits.

A cursor's `fence` does two jobs. A takeover, a seek or a change of lanes raises it, so a request
that was under way before then moves nothing. And it is part of the row's key, which the writer
itself raises every so often: while an old snapshot is open, PostgreSQL keeps each dead version of
a row, and passes all those with the same key to find the live one.
"""

from collections.abc import Sequence
from functools import partial
from hashlib import sha256
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import msgspec

from base.grouping import Grouper
from base.postgres.database import Session
from streams.gaps import EPOCH
from streams.reading.scanner import LAST_POSITION, ExtraQuery
from streams.tables import HEAD
from systems.model.attempts import AttemptExtras, WebhookFacts
from systems.model.stored import STORED, Cursor, Failure, StoredSystem, stored_system
from systems.outbound.target import Sent, Target

_WRITES_FOR_A_FENCE = 128

_ATTEMPT_TYPES = {
    "lane": "smallint",
    "system": "bigint",
    "id": "bigint",
    "version": "bigint",
    "kind": "text",
    "event_id": "text",
    "position": "bigint",
    "last_position": "bigint",
    "previous_position": "bigint",
    "events": "smallint",
    "attempt": "int",
    "status": "smallint",
    "duration_us": "int",
    "response": "text",
}
_ACCEPT_TYPES = {
    "webhook_id": "text",
    **_ATTEMPT_TYPES,
    "system_id": "text",
    "last_id": "text",
    "epoch": "bigint",
    "fence": "bigint",
    "next_fence": "bigint",
}
_COLUMNS = ", ".join(_ATTEMPT_TYPES)
# The commit that makes "never backwards" true. The revision tells of a stop or an edit. After a
# failover the events may be gone from the log, and then the cursor stays. The insert takes its
# tenant from a table, or Citus would send `moved` to every node.
_ACCEPT = f"""
WITH moved AS (
    UPDATE inorder.cursors c
    SET position = a.last_position, accepted = a.last_position, accepted_event_id = a.last_id,
        accepted_at = now(), failure = NULL, parked_in_a_row = 0, fence = a.next_fence
    FROM {{requests}} a ({", ".join(_ACCEPT_TYPES)})
    WHERE c.tenant = $1 AND c.webhook_id = a.webhook_id AND c.lane = a.lane AND c.fence = a.fence
      AND c.position < a.last_position
      AND a.epoch = {EPOCH} AND a.last_position <= {LAST_POSITION}
    RETURNING a.*
), recorded AS (
    INSERT INTO inorder.attempts (tenant, {_COLUMNS})
    SELECT t.id, moved.{", moved.".join(_ATTEMPT_TYPES)}
    FROM moved, inorder.tenants t WHERE t.id = $1 ON CONFLICT DO NOTHING
)
SELECT webhook_id, lane,
    (SELECT revision FROM inorder.systems WHERE tenant = $1 AND id = moved.system_id) + epoch
FROM moved
"""
_PARAMETERS = [f"${n}::{kind}" for n, kind in enumerate(_ACCEPT_TYPES.values(), 2)]
# Arrays are far cheaper for a group, and dearer for a request that is alone.
_ACCEPT_ONE = _ACCEPT.format(requests=f"(SELECT {', '.join(_PARAMETERS)})")
_ACCEPT_MANY = _ACCEPT.format(requests=f"unnest({'[], '.join(_PARAMETERS)}[])")

_VERSION = """
INSERT INTO inorder.webhook_versions (tenant, system, version, webhook_id, facts)
VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING
"""
# $2 to $16 are those of `_ACCEPT`. Nothing is recorded for a system that has been deleted.
_SYSTEM = "FROM inorder.systems WHERE tenant = $1 AND id = $17"
_RECORD = f"""
WITH version AS (
    INSERT INTO inorder.webhook_versions (tenant, system, version, webhook_id, facts)
    SELECT tenant, $4::bigint, $6::bigint, $2::text, $18::jsonb {_SYSTEM} ON CONFLICT DO NOTHING
), attempt AS (
    INSERT INTO inorder.attempts (tenant, {_COLUMNS}, error, detail)
    SELECT tenant, {", ".join(_PARAMETERS[1:15])}, $19::text, $20::jsonb {_SYSTEM}
    ON CONFLICT DO NOTHING
)
"""
# The lock orders it with edits: after a `/start`, a stop or a takeover it changes nothing.
_RETRY = f"""{_RECORD}
UPDATE inorder.cursors SET failure = $21, failed_through = $10
WHERE tenant = $1 AND webhook_id = $2 AND lane = $3 AND fence = $22 AND position < $9 AND EXISTS (
    SELECT id {_SYSTEM} AND revision + {EPOCH} = $23 FOR SHARE)
RETURNING true
"""
# A failure ends when its event is no longer pending, for example because it was erased.
_ADVANCE = f"""
UPDATE inorder.cursors c
SET position = a.position, failure = CASE WHEN NOT a.unblocks THEN failure END
FROM unnest($3::text[], $4::smallint[], $5::bigint[], $6::bigint[], $7::bool[])
    AS a (webhook_id, lane, fence, position, unblocks)
WHERE c.tenant = $1 AND c.webhook_id = a.webhook_id AND c.lane = a.lane AND c.fence = a.fence
  AND c.position < a.position AND $2::bigint = {EPOCH}
  AND a.position <= coalesce(nullif({LAST_POSITION}, 0), {HEAD})
"""
# A row that is being edited is skipped: it stays unloaded, and is loaded again.
_LOAD = f"""
WITH found AS (
    SELECT s.revision, {STORED} AS stored FROM inorder.systems s
    WHERE s.tenant = $1 AND s.id = $2 AND s.worker_id IS NOT DISTINCT FROM $3
), noted AS (
    UPDATE inorder.systems SET loaded_revision = found.revision FROM found
    WHERE tenant = $1 AND id = $2 AND EXISTS (
        SELECT FROM inorder.systems WHERE tenant = $1 AND id = $2 AND revision <> loaded_revision
        FOR NO KEY UPDATE SKIP LOCKED)
)
SELECT (SELECT stored FROM found)
"""
_LOAD_LANE = """
SELECT (
    SELECT to_jsonb(c) FROM inorder.cursors c WHERE tenant = $1 AND webhook_id = w.id AND lane = $3
    ORDER BY fence DESC LIMIT 1)
FROM unnest($2::text[]) WITH ORDINALITY w (id, n) ORDER BY n
"""
_REVISION = f"SELECT revision + {EPOCH} FROM inorder.systems WHERE tenant = $1 AND id = "
_RESERVE = f"""
UPDATE inorder.systems SET sent_through = greatest(sent_through, $4), sent_epoch = {EPOCH}
WHERE tenant = $1 AND id = $2 AND revision + {EPOCH} = $3 RETURNING $3::bigint
"""

_versions: WeakKeyDictionary[Target, tuple[int, WebhookFacts]] = WeakKeyDictionary()


class Outcome(NamedTuple):
    """A request, and the cursor that it is to move."""

    cursor: Cursor
    sent: Sent


def revision_of(system: StoredSystem) -> int:
    """It changes with every edit, and with every gap in the log: both of its terms only grow."""
    return system.revision + system.epoch


def revision_query(system: StoredSystem) -> ExtraQuery:
    return ExtraQuery(_REVISION + "$8", system.id)


class ProgressWriter:
    """Each write may be repeated: after a lost response, nobody knows whether it was committed.

    A method that returns a revision returns what `revision_of` gives now, or None.
    """

    def __init__(self, db: Session) -> None:
        self._db = db
        self._accepts: dict[str, Grouper[tuple[Any, ...], int | None]] = {}
        self._loads: dict[str, Grouper[tuple[str, str, str], Any]] = {}
        self._described: WeakSet[Target] = WeakSet()

    async def load(self, tenant: str, id: str, worker_id: str) -> StoredSystem | None:
        """None if the system is gone, or is not this worker's."""
        if tenant not in self._loads:
            self._loads[tenant] = Grouper(partial(self._load_all, tenant), capacity=100)
        document = await self._loads[tenant].submit((tenant, id, worker_id))
        return stored_system(document) if document else None

    async def load_lane(self, system: StoredSystem, lane: int) -> bool:
        """Reads one lane's cursors again, into `system`. False if one of them is gone."""
        ids = [webhook.id for webhook in system.webhooks]
        rows = await self._db.of(system.tenant).all(_LOAD_LANE, system.tenant, ids, lane)
        if not all(row[0] for row in rows):
            return False
        for webhook, row in zip(system.webhooks, rows, strict=True):
            webhook.cursors[lane] = msgspec.convert(row[0], Cursor)
        return True

    async def revision(self, system: StoredSystem) -> int | None:
        db = self._db.of(system.tenant)
        revision: int | None = await db.value(_REVISION + "$2", system.tenant, system.id)
        return revision

    async def reserve(self, system: StoredSystem, position: int) -> int | None:
        """Notes that events up to `position` may be sent, unless the system has changed."""
        revision: int | None = await self._db.of(system.tenant).value(
            _RESERVE, system.tenant, system.id, revision_of(system), position
        )
        return revision

    async def accept(self, cursor: Cursor, sent: Sent) -> int | None:
        """Moves the cursor, in the database and in the object. None if it did not move."""
        target, last = sent.target, sent.request.events[-1]
        system, tenant = target.system, target.system.tenant
        if target not in self._described:
            version, facts = _version(target)
            await self._db.of(tenant).run(
                _VERSION, tenant, system.slot, version, target.webhook.id, facts
            )
            self._described.add(target)
        if tenant not in self._accepts:
            self._accepts[tenant] = Grouper(partial(self._accept_all, tenant))
        cursor.writes += 1
        fence = cursor.fence + (cursor.writes % _WRITES_FOR_A_FENCE == 0)
        row = (*_attempt(sent), last.id, system.epoch, cursor.fence, fence)
        revision = await self._accepts[tenant].submit(row)
        if revision is None:
            await record_attempt(self._db.of(tenant), sent)
        else:
            cursor.position = cursor.accepted = last.position
            cursor.fence, cursor.failure, cursor.parked_in_a_row = fence, None, 0
        return revision

    async def retry_later(self, cursor: Cursor, sent: Sent, failure: Failure) -> bool:
        """False if the system has changed, and the failure is out of date."""
        system = sent.target.system
        arguments = (*_record(sent), failure, cursor.fence, revision_of(system))
        if not await self._db.of(system.tenant).value(_RETRY, *arguments):
            return False
        cursor.failure, cursor.failed_through = failure, sent.request.events[-1].position
        return True

    async def advance(self, system: StoredSystem, moves: Sequence[tuple[Cursor, int]]) -> None:
        """Notes that nothing up to each position is pending, so that it is not scanned again."""
        rows = sorted((c.webhook_id, c.lane, c.fence, to, c.unblocked_at(to)) for c, to in moves)
        await self._db.of(system.tenant).run(
            _ADVANCE, system.tenant, system.epoch, *zip(*rows, strict=True)
        )
        for cursor, position in moves:
            cursor.position = max(cursor.position, position)

    async def _accept_all(self, tenant: str, rows: list[tuple[Any, ...]]) -> list[int | None]:
        db = self._db.of(tenant)
        if len(rows) == 1:
            moved = await db.all(_ACCEPT_ONE, tenant, *rows[0])
            return [moved[0][2] if moved else None]
        # Everyone locks cursors in the order of their keys.
        columns = zip(*sorted(rows, key=_cursor_key), strict=True)
        revisions = {(r[0], r[1]): r[2] for r in await db.all(_ACCEPT_MANY, tenant, *columns)}
        return [revisions.get(row[:2]) for row in rows]

    async def _load_all(self, tenant: str, rows: list[tuple[str, str, str]]) -> list[Any]:
        return [row[0] for row in await self._db.of(tenant).each(_LOAD, rows)]


async def record_attempt(db: Session, sent: Sent) -> None:
    await db.run(_RECORD + "SELECT", *_record(sent))


def _cursor_key(row: tuple[Any, ...]) -> tuple[Any, ...]:
    return row[:2]


def _attempt(sent: Sent) -> tuple[Any, ...]:
    """The values of `_ACCEPT_TYPES`, up to `system_id`."""
    target, request = sent.target, sent.request
    first = request.events[0]
    return (
        target.webhook.id,
        request.lane or 0,
        target.system.slot,
        sent.began_us,
        _version(target)[0],
        request.kind[0],
        first.id,
        first.position,
        request.events[-1].position,
        request.previous_position,
        len(request.events),
        request.attempt,
        sent.response.status,
        min(round(sent.duration_ms * 1000), 2**31 - 1),
        sent.response.excerpt,
        target.system.id,
    )


def _record(sent: Sent) -> tuple[Any, ...]:
    request, response = sent.request, sent.response
    extras = AttemptExtras(response_headers=response.headers)
    if request.kind == "test":
        extras.event_type, extras.body = request.events[0].type, request.body.decode()
    return (
        *(sent.target.system.tenant, *_attempt(sent), _version(sent.target)[1]),
        *(response.error, None if extras == AttemptExtras() else extras),
    )


def _version(target: Target) -> tuple[int, WebhookFacts]:
    if known := _versions.get(target):
        return known
    system, webhook = target.system, target.webhook
    facts = WebhookFacts(
        url=webhook.url,
        profile=webhook.profile,
        topic=webhook.topics[-1].topic,
        header_names=webhook.header_names,
        authorization=webhook.username is not None or webhook.security.oauth is not None,
        batched=system.policy.batch is not None,
        lanes=system.lanes,
        lane_by=system.lane_by,
    )
    digest = sha256(msgspec.json.encode([webhook.id, facts])).digest()
    _versions[target] = int.from_bytes(digest[:8], signed=True), facts
    return _versions[target]

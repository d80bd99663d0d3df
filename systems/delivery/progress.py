"""The statements that runners make all the time, grouped across systems."""

from collections.abc import Sequence
from typing import Any

from base.grouping import Grouper
from base.postgres.database import Session
from streams.reading.scanner import Witness
from systems.model.stored import STORED, Failure, StoredSystem, stored_system
from systems.outbound.target import Sent, Target

_ATTEMPT_TYPES = {
    "tenant": "text",
    "webhook_id": "text",
    "system_id": "text",
    "id": "bigint",
    "kind": "text",
    "event_id": "text",
    "position": "bigint",
    "last_position": "bigint",
    "events": "int",
    "attempt": "int",
    "accepted": "bool",
    "status": "int",
    "duration_ms": "float8",
    "error": "text",
    "response": "text",
}
_COLUMNS = ", ".join(_ATTEMPT_TYPES)
_ATTEMPT = f"""
INSERT INTO inorder.attempts ({_COLUMNS})
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15) ON CONFLICT DO NOTHING
"""
# The commit that makes "never backwards" true. A takeover or a seek raises the fence, so a worker
# that has lost the system moves nothing. The revision tells of a stop or an edit.
_ACCEPT = f"""
WITH moved AS (
    UPDATE inorder.cursors c
    SET position = a.last_position, accepted = a.last_position, accepted_event_id = a.last_id,
        accepted_at = now(), failure = NULL, parked_in_a_row = 0
    FROM {{requests}} a({_COLUMNS}, last_id, fence)
    WHERE c.tenant = a.tenant AND c.webhook_id = a.webhook_id
      AND c.fence = a.fence AND c.position < a.last_position
    RETURNING a.*
)
INSERT INTO inorder.attempts AS a ({_COLUMNS}) SELECT {_COLUMNS} FROM moved
RETURNING webhook_id,
    (SELECT revision FROM inorder.systems s WHERE s.tenant = a.tenant AND s.id = a.system_id)
"""
_PARAMETERS = [
    f"${n}::{kind}" for n, kind in enumerate([*_ATTEMPT_TYPES.values(), "text", "bigint"], 1)
]
# Arrays are far cheaper for a group, and dearer for a system that is alone.
_ACCEPT_ONE = _ACCEPT.format(requests=f"(VALUES ({', '.join(_PARAMETERS)}))")
_ACCEPT_MANY = _ACCEPT.format(requests=f"unnest({'[], '.join(_PARAMETERS)}[])")
# The lock orders it with edits: after a `/start`, a stop or a takeover it changes nothing.
_RETRY = f"""
WITH attempt AS ({_ATTEMPT})
UPDATE inorder.cursors SET failure = $16, failed_through = $8
WHERE tenant = $1 AND webhook_id = $2 AND position < $7 AND EXISTS (
    SELECT FROM inorder.systems WHERE tenant = $1 AND id = $3 AND revision = $17 FOR SHARE)
RETURNING true
"""
_ADVANCE = """
UPDATE inorder.cursors SET position = $4
WHERE tenant = $1 AND webhook_id = $2 AND fence = $3 AND position < $4
"""
# A row that is being edited is skipped: it stays unseen, and is loaded again.
_LOAD = f"""
WITH found AS (
    SELECT s.revision, {STORED} AS stored FROM inorder.systems s
    WHERE tenant = $1 AND id = $2 AND worker_id IS NOT DISTINCT FROM $3
), seen AS (
    UPDATE inorder.systems SET seen_revision = found.revision FROM found
    WHERE tenant = $1 AND id = $2 AND EXISTS (
        SELECT FROM inorder.systems WHERE tenant = $1 AND id = $2 AND revision <> seen_revision
        FOR NO KEY UPDATE SKIP LOCKED)
)
SELECT (SELECT stored FROM found)
"""
_REVISION = "SELECT revision FROM inorder.systems WHERE tenant = $1 AND id = "


def revision_witness(system_id: str) -> Witness:
    return Witness(_REVISION + "$8", system_id)


class ProgressWriter:
    """Each write may be repeated: after a lost answer, nobody knows whether it was committed."""

    def __init__(self, db: Session) -> None:
        self._db = db
        self._accepts = Grouper(self._accept_all)
        self._loads = Grouper(self._load_all, capacity=100)

    async def load(self, tenant: str, id: str, worker_id: str) -> StoredSystem | None:
        """None if the system is gone, or is not this worker's."""
        document = await self._loads.submit((tenant, id, worker_id))
        return stored_system(document) if document else None

    async def revision(self, system: StoredSystem) -> int | None:
        revision: int | None = await self._db.value(_REVISION + "$2", system.tenant, system.id)
        return revision

    async def accept(self, sent: Sent) -> int | None:
        """Returns the system's revision, or None if the cursor did not move."""
        row = (*_attempt(sent), sent.request.events[-1].id, sent.target.webhook.fence)
        revision = await self._accepts.submit(row)
        if revision is None:
            await record_attempt(self._db, sent)
        return revision

    async def retry_later(self, sent: Sent, failure: Failure) -> bool:
        """False if the system has changed, and the failure is out of date."""
        revision = sent.target.system.revision
        return bool(await self._db.value(_RETRY, *_attempt(sent), failure, revision))

    async def advance(self, targets: Sequence[Target], position: int) -> None:
        """Notes that nothing up to `position` is owed, so that it is not scanned again."""
        rows = [(t.system.tenant, t.webhook.id, t.webhook.fence, position) for t in targets]
        await self._db.each(_ADVANCE, rows)

    async def _accept_all(self, rows: list[tuple[Any, ...]]) -> list[int | None]:
        if len(rows) == 1:
            moved = await self._db.all(_ACCEPT_ONE, *rows[0])
        else:
            # Everyone locks cursors in the order of their keys.
            columns = zip(*sorted(rows, key=_cursor_key), strict=True)
            moved = await self._db.all(_ACCEPT_MANY, *columns)
        revisions = {row[0]: row[1] for row in moved}
        return [revisions.get(row[1]) for row in rows]

    async def _load_all(self, rows: list[tuple[str, str, str]]) -> list[Any]:
        return [row[0] for row in await self._db.each(_LOAD, rows)]


async def record_attempt(db: Session, sent: Sent) -> None:
    await db.run(_ATTEMPT, *_attempt(sent))


def _cursor_key(row: tuple[Any, ...]) -> tuple[Any, ...]:
    return row[:2]


def _attempt(sent: Sent) -> tuple[Any, ...]:
    system, first, answer = sent.target.system, sent.request.events[0], sent.response
    return (
        system.tenant,
        sent.target.webhook.id,
        system.id,
        sent.began_us,
        sent.request.kind,
        first.id,
        first.position,
        sent.request.events[-1].position,
        len(sent.request.events),
        sent.request.attempt,
        answer.accepted,
        answer.status,
        sent.duration_ms,
        answer.error,
        answer.excerpt,
    )

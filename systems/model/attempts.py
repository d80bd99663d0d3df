"""The requests that a system has made, as they are stored and listed."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, convert

from base.decoding import Output
from base.errors import NotFound, shown
from base.paging import Page, Paging, number, page
from base.postgres.database import MAX_BIGINT, Row, Session
from streams.lanes import LaneBy, lane_sql
from streams.reading.lookups import find_event
from streams.topics import accepted
from systems.model.context import Context
from systems.model.scope import IN_SCOPE, scope_arguments
from systems.model.stored import StoredSystem, load_system

Kind = Literal["delivery", "replay", "test"]

_KINDS: dict[str, Kind] = {"d": "delivery", "r": "replay", "t": "test"}
_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def spanning(system: str, position: str) -> str:
    """A query for the attempts of the tenant `$1` whose range of positions holds `position`.

    A batch is recorded by its first and last position, which can be far apart. The index groups
    attempts by the number of hex digits in that distance, so each group needs one short scan.
    It holds `position / 128`, because equal keys share an index entry of a few bytes each.
    """
    return f"""
    SELECT a.* FROM generate_series(1, 14) AS span (digits), LATERAL (
        SELECT * FROM inorder.attempts
        WHERE tenant = $1 AND system = {system}
          AND length(to_hex(last_position - position)) = span.digits
          AND position / 128
              BETWEEN ({position} - (1::bigint << 4 * span.digits)) / 128 AND {position} / 128
          AND {position} BETWEEN position AND last_position OFFSET 0) a
    """


# Of the attempt `a`, its webhook's version `v` and the event `e`, within the attempt's range.
IN_ITS_LANE = "a.lane = " + lane_sql(
    "coalesce((v.facts->>'lanes')::int, 1)", "coalesce(v.facts->>'lane_by', 'key')"
)

_LISTED = f"""
SELECT a.*, v.webhook_id, v.facts, e.type AS event_type, e.key AS event_key
FROM ({{source}}) a
CROSS JOIN LATERAL (
    SELECT * FROM inorder.webhook_versions
    WHERE tenant = $1 AND system = $2 AND version = a.version LIMIT 1) v
LEFT JOIN LATERAL (
    SELECT * FROM inorder.events
    WHERE tenant = $1 AND position = a.position AND id = a.event_id LIMIT 1) e ON true
WHERE ($3::text[] IS NULL OR e.id IS NULL OR {IN_SCOPE})
"""
_FILTERED = """
  AND (a.id, a.version) < ($5, $6) AND v.webhook_id = coalesce($7, v.webhook_id) AND {where}
ORDER BY a.id DESC, a.version DESC LIMIT $8
"""
_ALL = "SELECT * FROM inorder.attempts WHERE tenant = $1 AND system = $2"
_ONE = _LISTED.format(source=_ALL) + "AND a.id = $5 AND a.version = $6"
_OUTCOMES = {None: "true", "accepted": "a.error IS NULL", "failed": "a.error IS NOT NULL"}
# A batch holds the event at $10 if its webhook is among $11, which match the event.
_CARRIES = f"""(a.event_id = $9 OR v.webhook_id = ANY ($11::text[]) AND a.position < $10 AND (
    SELECT {IN_ITS_LANE} FROM inorder.events e WHERE e.tenant = $1 AND e.position = $10))"""
# A test has position 0, a pruned event lies below all that are kept, and a lost one in a gap.
_OUTSIDE_THE_LOG = f"""
SELECT a.* FROM generate_series(1, 14) AS span (digits), (
    SELECT -1 AS after, coalesce(min(position), {MAX_BIGINT}) AS next
    FROM inorder.events WHERE tenant = $1
    UNION ALL SELECT after, next FROM inorder.gaps WHERE tenant = $1
) absent, LATERAL (
    {_ALL} AND length(to_hex(last_position - position)) = span.digits
      AND position / 128 BETWEEN absent.after / 128 AND absent.next / 128 OFFSET 0) a
"""
_CLEAR = f"""
UPDATE inorder.attempts t SET response = NULL, detail = NULL FROM (
    SELECT DISTINCT a.system, a.id, a.version
    FROM (SELECT DISTINCT system FROM inorder.webhook_versions WHERE tenant = $1) s,
        unnest($2::bigint[]) AS erased (position),
        LATERAL ({spanning("s.system", "erased.position")}) a
    WHERE a.response IS NOT NULL OR a.detail IS NOT NULL
) a WHERE t.tenant = $1 AND (t.system, t.id, t.version) = (a.system, a.id, a.version)
"""


class WebhookFacts(Struct, kw_only=True, omit_defaults=True):
    """A webhook when a request was made, without its secrets. Release 0.1 kept at most the URL."""

    url: str | None = None
    profile: str | None = None
    topic: str = ""
    header_names: list[str] = []
    authorization: bool = False
    batched: bool = False
    lanes: int = 1
    lane_by: LaneBy = "key"


class AttemptExtras(Struct, kw_only=True, omit_defaults=True):
    """What only a few attempts store."""

    response_headers: dict[str, str] | None = None
    # A test's event is not in the log.
    event_type: str | None = None
    body: str | None = None


class Attempt(Output, kw_only=True):
    """One request to a receiver. `eventId` and `position` are those of its first event."""

    id: str
    webhook_id: str
    url: Annotated[str | None, Meta(description="Where this request went, if that is known.")]
    kind: Kind
    event_id: str
    event_type: Annotated[str | None, Meta(description="Null once the event is pruned.")]
    event_key: str | None
    position: int
    last_position: int
    lane: Annotated[int | None, Meta(description="Null in a system with one lane.")]
    events: int
    attempt: int
    outcome: Literal["accepted", "failed"]
    status: int | None
    duration_ms: float
    error: str | None
    response: Annotated[str | None, Meta(description="The start of the response's body.")]
    at: datetime


class AttemptFilter(Paging, kw_only=True):
    webhook_id: str | None = None
    event_id: str | None = None
    outcome: Literal["accepted", "failed"] | None = None


async def list_attempts(
    context: Context, id: str, query: AttemptFilter, *, by_owner: bool
) -> Page[Attempt]:
    system = await load_system(context.db, context.tenant, id)
    source, where = _ALL, _OUTCOMES[query.outcome]
    more: list[Any] = []
    if query.event_id is not None:
        source, carries, more = await _carrying(context, system, query.event_id)
        where += f" AND {carries}"
    rows = await context.db.all(
        _LISTED.format(source=source) + _FILTERED.format(where=where),
        *_visible(system, by_owner),
        *(
            number(query.after.partition("-")[0].partition(".")[0], MAX_BIGINT),
            _version(query.after),
        ),
        *(query.webhook_id, query.limit + 1, *more),
    )
    return page(rows, query, attempt_from, _attempt_id)


async def find_attempt(db: Session, system: StoredSystem, id: str, *, by_owner: bool) -> Row:
    began = id.partition("-")[0]
    if began.isascii() and began.isdigit() and len(began) < 19:
        row = await db.first(_ONE, *_visible(system, by_owner), int(began), _version(id))
        if row and _attempt_id(row) == id:
            return row
    raise NotFound(f"This system has no attempt {shown(id)}. List its attempts to see their ids.")


async def clear_responses(db: Session, tenant: str, positions: Sequence[int]) -> None:
    """Forgets what receivers said to the requests that may have held these events."""
    await db.run(_CLEAR, tenant, positions)


def attempt_from(row: Row) -> Attempt:
    facts = convert(row["facts"], WebhookFacts)
    same = ("webhook_id", "event_id", "event_key", "position", "last_position", "events")
    return Attempt(
        **{name: row[name] for name in (*same, "attempt", "status", "error", "response")},
        id=_attempt_id(row),
        url=facts.url,
        kind=_KINDS[row["kind"]],
        event_type=row["event_type"] or convert(row["detail"] or {}, AttemptExtras).event_type,
        lane=row["lane"] if facts.lanes > 1 and row["kind"] != "t" else None,
        outcome="accepted" if row["error"] is None else "failed",
        duration_ms=row["duration_us"] / 1000,
        at=began_at(row["id"]),
    )


def began_at(id: int) -> datetime:
    return _UNIX_EPOCH + timedelta(microseconds=id)


async def _carrying(
    context: Context, system: StoredSystem, event_id: str
) -> tuple[str, str, list[Any]]:
    """The source, the condition and the further arguments that find an event's attempts."""
    try:
        event = await find_event(context.db, context.tenant, event_id)
    except NotFound:
        return _OUTSIDE_THE_LOG, "a.event_id = $9", [event_id]
    matching = [each.id for each in system.webhooks if accepted(each.selectors(), event)]
    return spanning("$2", "$10::bigint"), _CARRIES, [event_id, event.position, matching]


def _visible(system: StoredSystem, by_owner: bool) -> tuple[Any, ...]:
    return system.tenant, system.slot, *scope_arguments(system.scope if by_owner else None)


def _attempt_id(row: Row) -> str:
    return f"{row['id']}-{row['version'] % 2**64:x}"


def _version(attempt_id: str) -> int:
    try:
        return (int(attempt_id.partition("-")[2], 16) + 2**63) % 2**64 - 2**63
    except ValueError:
        return -MAX_BIGINT

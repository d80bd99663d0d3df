"""The log, newest first, and what the catalogue knows of a topic."""

from datetime import datetime
from typing import NamedTuple

from base.postgres.database import Session
from streams.tenants import get_tenant
from streams.topics import Match, condition, kind_sql, parse_topic

# Attributes have no index, so a search that tests them looks this far back for each page.
_MOST_TO_EXAMINE = 50_000
_GLIMPSE_BYTES = 160

_OWN_TOPICS = f"SELECT FROM own t WHERE {kind_sql('k')} LIKE ANY (t.patterns)"
# $6 is the system of a bound key, which sees only what that system's topics match.
_NEWEST = f"""
WITH own AS MATERIALIZED (
    SELECT t.* FROM inorder.webhooks w
    JOIN inorder.topics t ON t.tenant = w.tenant AND t.webhook_id = w.id
    WHERE w.tenant = $1 AND w.system_id = $6
)
SELECT e.* FROM (
    SELECT hit.position FROM (
        SELECT * FROM inorder.event_types k
        WHERE tenant = $1 AND {kind_sql("k")} LIKE ANY ($2::text[])
          AND ($6::text IS NULL OR EXISTS ({_OWN_TOPICS})) OFFSET 0
    ) k, LATERAL (
        SELECT e.position FROM inorder.events e
        WHERE (e.tenant, e.stream, e.type, e.position) < ($1, k.stream, k.type, $3)
          AND e.tenant = $1 AND e.stream = k.stream AND e.type = k.type
          AND e.position < $3 AND e.position >= $4
          AND ($5::text IS NULL OR e.attributes @@ $5::text::jsonpath)
          AND ($6::text IS NULL OR EXISTS (
              {_OWN_TOPICS} AND e.position > t.after AND e.position <= t.through
              AND (t.condition IS NULL OR e.attributes @@ t.condition::jsonpath)))
        ORDER BY e.position DESC LIMIT $7
    ) hit
    ORDER BY hit.position DESC LIMIT $7
) found, LATERAL (
    SELECT position, id, stream, type, timestamp, substring(data FOR {_GLIMPSE_BYTES}) AS data
    FROM inorder.events WHERE tenant = $1 AND position = found.position LIMIT 1
) e
ORDER BY e.position DESC
"""
_UNSEEN = f"""
SELECT part FROM unnest($2::text[], $3::text[]) AS given (part, pattern) WHERE NOT EXISTS (
    SELECT FROM inorder.event_types k WHERE tenant = $1 AND {kind_sql("k")} LIKE pattern)
"""
_SUGGESTED = """
SELECT name FROM (
    SELECT DISTINCT stream AS name, 0 AS rank FROM inorder.event_types WHERE tenant = $1
    UNION ALL
    SELECT stream || '/' || type, 1 FROM inorder.event_types WHERE tenant = $1
) names
WHERE strpos(lower(name), lower($2)) > 0 AND lower(name) <> ALL ($3::text[])
ORDER BY rank, name LIMIT 12
"""


class Glimpse(NamedTuple):
    position: int
    id: str
    stream: str
    type: str
    timestamp: datetime
    data: str


class Newest(NamedTuple):
    events: list[Glimpse]
    # Pass as `before` for the next page.
    older: int | None


async def newest_events(
    db: Session,
    tenant: str,
    topic: str,
    *,
    limit: int,
    before: int | None = None,
    match: Match | None = None,
    bound_to: str | None = None,
) -> Newest:
    patterns = [part.pattern for part in parse_topic(topic)]
    log = await get_tenant(db, tenant)
    oldest, end = log.pruned_through + 1, log.head + 1
    before = min(before or end, end)
    floor = max(before - _MOST_TO_EXAMINE, oldest) if match or bound_to else oldest
    rows = await db.all(
        _NEWEST, tenant, patterns, before, floor, condition(match), bound_to, limit + 1
    )
    events = [Glimpse(**{**row, "data": row["data"].decode(errors="ignore")}) for row in rows]
    if len(events) > limit:
        return Newest(events[:limit], events[limit - 1].position)
    return Newest(events, floor if floor > oldest else None)


async def unseen_parts(db: Session, tenant: str, topic: str) -> list[str]:
    """The parts of a topic, as typed, that match nothing in the catalogue."""
    parse_topic(topic)
    parts = [part.strip() for part in topic.split(",") if part.strip() != "*"]
    patterns = [parse_topic(part)[0].pattern for part in parts]
    return [row[0] for row in await db.all(_UNSEEN, tenant, parts, patterns)]


async def completions(db: Session, tenant: str, topic: str) -> list[tuple[str, str]]:
    """Streams and types that could end a topic, each with the topic that it would make."""
    *kept, last = (part.strip() for part in topic.split(","))
    taken = [part.lower() for part in (*kept, last)]
    rows = await db.all(_SUGGESTED, tenant, last.strip("*"), taken)
    return [(row[0], ", ".join([*filter(None, kept), row[0]])) for row in rows]

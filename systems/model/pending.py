"""A system's pending events, worked out from the log when they are asked for.

So a publish writes nothing for the systems that it does not concern. The SQL here is about the row
`s` of `systems`, in the tenant `$1`.
"""

from collections.abc import Sequence

from base.postgres.database import MAX_BIGINT, Session
from streams.gaps import events_between
from streams.lanes import lane_sql
from streams.reading.matching import matching_positions
from streams.reading.scanner import LAST_POSITION
from streams.topics import kind_sql
from systems.model.stored import LANE_CURSORS

# Attributes and lanes have no index. Past this many events, one counts as pending unexamined,
# which can only put a cursor too low.
MOST_TO_EXAMINE = 100_000

# The webhooks `w`, their cursors `c`, and the topics `t` that are in force above those.
_TOPICS = f"""
    (SELECT id FROM inorder.webhooks WHERE tenant = $1 AND system_id = s.id OFFSET 0) w,
    LATERAL (
        SELECT min(c.position) AS lowest, array_agg(c.position ORDER BY c.lane) AS positions,
            jsonb_path_query_array(jsonb_agg(c.skipped), '$[*][*]') AS skipped
        FROM {LANE_CURSORS}) c,
    LATERAL (
        SELECT * FROM inorder.topics
        WHERE tenant = $1 AND webhook_id = w.id AND through > c.lowest OFFSET 0) t
"""
_AFTER = "greatest(c.lowest, t.after)"
_LANE = lane_sql("s.lanes", "s.lane_by")
_WANTED = "NOT e.erased AND (c.skipped = '[]' OR NOT c.skipped @> to_jsonb(e.position))"
_UNSENT = f"""e.position > c.positions[{_LANE} + 1]
    AND (t.condition IS NULL OR e.attributes @@ t.condition::jsonpath)"""
_UNEXAMINED = f"""e.position > c.lowest + {MOST_TO_EXAMINE}
    AND {events_between("c.lowest", "e.position")} > {MOST_TO_EXAMINE}"""
_FIRST = matching_positions(
    "t.patterns", _AFTER, "t.through", f"{_WANTED} AND ({_UNSENT} OR {_UNEXAMINED})", "1"
)

# The position of the system's first pending event, or null.
FIRST_PENDING = f"(SELECT min(found.position) FROM {_TOPICS}, LATERAL ({_FIRST}) found)"

_FIRST_PENDING = f"SELECT {FIRST_PENDING} FROM inorder.systems s WHERE s.tenant = $1 AND s.id = $2"
_WINDOW_END = f"""
SELECT (
    SELECT position FROM inorder.events WHERE tenant = $1 AND position > $2
    ORDER BY position OFFSET $3::int - 1 LIMIT 1
), {LAST_POSITION}
"""
# Each event of the window is read once, however many webhooks and streams there are.
_BY_LANE = f"""
WITH followed AS MATERIALIZED (
    SELECT f.* FROM inorder.systems s, LATERAL (SELECT c.*, t.* FROM {_TOPICS}) f
    WHERE s.tenant = $1 AND s.id = $2
)
SELECT lane, count(*), min(position) FROM (
    SELECT {_LANE} AS lane, e.* FROM inorder.systems s, inorder.events e
    WHERE s.tenant = $1 AND s.id = $2
      AND e.tenant = $1 AND e.position > $3 AND e.position <= $4 AND NOT e.erased OFFSET 0
) e WHERE (
    SELECT true FROM followed f
    WHERE e.position > greatest(f.positions[e.lane + 1], f.after) AND e.position <= f.through
      AND {kind_sql("e")} LIKE ANY (f.patterns)
      AND (f.condition IS NULL OR e.attributes @@ f.condition::jsonpath)
      AND (f.skipped = '[]' OR NOT f.skipped @> to_jsonb(e.position)) LIMIT 1)
GROUP BY lane
"""
_NEEDING = f"""
SELECT s.id, s.name FROM inorder.systems s WHERE s.tenant = $1 AND (
    EXISTS (
        SELECT FROM inorder.parked
        WHERE tenant = $1 AND system_id = s.id AND position = ANY ($2::bigint[]))
    OR EXISTS (
        SELECT FROM inorder.replays
        WHERE tenant = $1 AND system_id = s.id AND position = ANY ($2::bigint[]))
    OR (
        SELECT true FROM {_TOPICS}, LATERAL (
            SELECT FROM inorder.events e
            WHERE e.tenant = $1 AND e.position = ANY ($2::bigint[])
              AND e.position > {_AFTER} AND e.position <= t.through
              AND {kind_sql("e")} LIKE ANY (t.patterns) AND {_WANTED} AND {_UNSENT} LIMIT 1) e
        LIMIT 1))
ORDER BY s.id
"""


async def first_pending(db: Session, tenant: str, system_id: str) -> int | None:
    position: int | None = await db.value(_FIRST_PENDING, tenant, system_id)
    return position


async def pending_by_lane(
    db: Session, tenant: str, system_id: str, after: int, examine: int
) -> tuple[dict[int, tuple[int, int]], int]:
    """Examines so many events above `after`. Returns the number and the first position of each
    lane's pending ones, and the last position examined, or `MAX_BIGINT` if none is left."""
    [(end, head)] = await db.all(_WINDOW_END, tenant, after, examine)
    through = end if end is not None and end < head else MAX_BIGINT
    rows = await db.all(_BY_LANE, tenant, system_id, after, min(through, head))
    return {row[0]: (row[1], row[2]) for row in rows}, through


async def count_waiting(db: Session, tenant: str, system_id: str) -> tuple[int, bool]:
    """How many events are pending, and whether that is all of them or a lower bound."""
    first = await first_pending(db, tenant, system_id)
    if first is None:
        return 0, True
    lanes, through = await pending_by_lane(db, tenant, system_id, first - 1, MOST_TO_EXAMINE)
    return sum(count for count, _ in lanes.values()), through == MAX_BIGINT


async def systems_that_need(
    db: Session, tenant: str, positions: Sequence[int]
) -> list[tuple[str, str]]:
    """The id and name of each system that has one of these events pending, parked or to replay."""
    return [(row[0], row[1]) for row in await db.all(_NEEDING, tenant, positions)]

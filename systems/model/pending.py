"""What a system still owes, worked out from the log when it is asked.

So a publish writes nothing for the systems that it does not concern.
"""

from base.postgres.database import Session
from streams.topics import kind_sql

# Attributes have no index. Past this many positions an event counts as owed unexamined, which
# can only put a cursor too low.
_MOST_TO_EXAMINE = 100_000

# Of the row `s` of `systems`: the topics in force above its cursors, and the types they match.
_KINDS = f"""
    inorder.webhooks w,
    LATERAL (SELECT * FROM inorder.cursors WHERE tenant = w.tenant AND webhook_id = w.id LIMIT 1) c,
    LATERAL (
        SELECT * FROM inorder.topics
        WHERE tenant = w.tenant AND webhook_id = w.id AND through > c.position OFFSET 0) t,
    LATERAL (
        SELECT * FROM inorder.event_types k
        WHERE tenant = w.tenant AND {kind_sql("k")} LIKE ANY (t.patterns) OFFSET 0) k
"""
_OWED = """
    SELECT e.position FROM inorder.events e
    WHERE e.tenant = w.tenant AND e.stream = k.stream AND e.type = k.type
      AND (e.tenant, e.stream, e.type, e.position)
          > (w.tenant, k.stream, k.type, greatest(c.position, t.after))
      AND e.position > greatest(c.position, t.after) AND e.position <= t.through
      AND e.position <> ALL (c.skipped)
"""
_MATCHES = "t.condition IS NULL OR e.attributes @@ t.condition::jsonpath"

# Of the row `s` of `systems`: the position of the first event that it owes, or null.
FIRST_PENDING = f"""(
    SELECT min(e.position) FROM {_KINDS}, LATERAL (
        {_OWED} AND ({_MATCHES} OR e.position > c.position + {_MOST_TO_EXAMINE})
        ORDER BY e.position LIMIT 1) e
    WHERE w.tenant = s.tenant AND w.system_id = s.id
)"""

_WAITING = f"""
WITH s AS MATERIALIZED (
    SELECT tenant, id, {FIRST_PENDING} + {_MOST_TO_EXAMINE} AS beyond
    FROM inorder.systems s WHERE tenant = $1 AND id = $2
)
SELECT (
    SELECT count(DISTINCT e.position)
    FROM {_KINDS}, LATERAL ({_OWED} AND ({_MATCHES}) AND e.position < s.beyond OFFSET 0) e
    WHERE w.tenant = s.tenant AND w.system_id = s.id
), coalesce((SELECT head FROM inorder.logs WHERE tenant = $1) < s.beyond, true)
FROM s
"""


async def count_waiting(db: Session, tenant: str, system_id: str) -> tuple[int, bool]:
    """How many events the system owes, and whether that is all of them or a lower bound."""
    row = await db.first(_WAITING, tenant, system_id)
    return (row[0], row[1]) if row else (0, True)

"""What a seek would do, for its confirmation."""

from typing import NamedTuple

from streams.lanes import lane_sql
from streams.reading.lookups import resolve_point
from streams.reading.matching import matching_positions
from systems.manage.recovery import Seek
from systems.model.context import Context
from systems.model.stored import load_system

_MOST = 10_000

_MATCHING = matching_positions(
    "t.patterns", "greatest($3, t.after)", "least($4, t.through)", "NOT e.erased", str(_MOST)
)
# The events that a webhook matches between the cursors $5 of their lanes and the position $7, all
# of which lie above $3 and up to $4. Attributes have no index, so the limit is on the events that
# are examined.
_BETWEEN = f"""
SELECT count(*) FILTER (WHERE matches), count(*) = {_MOST} FROM (
    SELECT (t.condition IS NULL OR e.attributes @@ t.condition::jsonpath)
        AND (e.position > $7) <> (
            e.position > ($5::bigint[])[{lane_sql("cardinality($5)", "$6::text")} + 1]) AS matches
    FROM inorder.topics t, LATERAL ({_MATCHING}) hit, LATERAL (
        SELECT * FROM inorder.events WHERE tenant = $1 AND position = hit.position LIMIT 1) e
    WHERE t.tenant = $1 AND t.webhook_id = $2 LIMIT {_MOST}
) found
"""


class Move(NamedTuple):
    url: str
    back: bool
    events: int
    # Counting stopped there.
    more: bool


async def plan_seek(context: Context, system_id: str, seek: Seek) -> tuple[int, list[Move]]:
    system = await load_system(context.db, context.tenant, system_id)
    async with context.db.transaction() as tx:
        position = await resolve_point(tx, context.tenant, seek.to, "to")
    moves = []
    for webhook in system.chosen(seek.webhook_id):
        cursors = [cursor.position for cursor in webhook.cursors]
        low, high = min(position, *cursors), max(position, *cursors)
        [(events, more)] = await context.db.all(
            _BETWEEN, context.tenant, webhook.id, low, high, cursors, system.lane_by, position
        )
        moves.append(Move(webhook.url, position < max(cursors), events, more))
    return position, moves

"""What a seek would do, for its confirmation."""

from typing import NamedTuple

from streams.reading.lookups import resolve_point
from streams.topics import kind_sql
from systems.manage.recovery import Seek
from systems.model.context import Context
from systems.model.stored import load_system

_MOST = 10_000

# The events that a webhook matches among the positions above $3 and up to $4. Attributes have
# no index, so the limit is on the events that are examined.
_BETWEEN = f"""
SELECT count(*) FILTER (WHERE matches), count(*) = {_MOST} FROM (
    SELECT t.condition IS NULL OR e.attributes @@ t.condition::jsonpath AS matches
    FROM inorder.topics t, LATERAL (
        SELECT * FROM inorder.event_types k
        WHERE tenant = $1 AND {kind_sql("k")} LIKE ANY (t.patterns) OFFSET 0
    ) k, LATERAL (
        SELECT attributes FROM inorder.events e
        WHERE e.tenant = $1 AND e.stream = k.stream AND e.type = k.type
          AND e.position > greatest($3, t.after) AND e.position <= least($4, t.through)
        OFFSET 0
    ) e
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
        low, high = sorted((position, webhook.position))
        [(events, more)] = await context.db.all(_BETWEEN, context.tenant, webhook.id, low, high)
        moves.append(Move(webhook.url, position < webhook.position, events, more))
    return position, moves

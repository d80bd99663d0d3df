"""Writes what a webhook follows: its cursors, and its topics as the system's scope narrows them."""

from typing import Any

from sqlalchemy import insert, update

from base.postgres.database import MAX_BIGINT
from streams.topics import Match, Selector, condition, parse_topic
from systems.model.context import Edit
from systems.model.scope import Scope, within
from systems.model.tables import cursors, topics

# The new fence keeps a request that is still under way from moving a cursor.
_RESTART_LANES = """
UPDATE inorder.cursors SET position = $3, fence = fence + 1, failure = NULL,
    failed_through = 0, skipped = '{}', parked_in_a_row = 0
WHERE tenant = $1 AND webhook_id = $2 RETURNING lane
"""


async def add_cursors(edit: Edit, webhook_id: str, position: int) -> None:
    """Sending to a new webhook begins after `position`."""
    await start_lanes(edit, webhook_id, edit.system.lanes, position)


async def start_lanes(edit: Edit, webhook_id: str, lanes: int, position: int) -> None:
    """Puts that many lanes at `position`. A lane that was used before keeps what it accepted."""
    start = {"tenant": edit.system.tenant, "webhook_id": webhook_id, "position": position}
    used = {row[0] for row in await edit.tx.all(_RESTART_LANES, *start.values())}
    if new := [start | {"lane": n, "fence": 0} for n in range(lanes) if n not in used]:
        await edit.tx.run(insert(cursors).values(new))


async def add_topic(
    edit: Edit, webhook_id: str, after: int, topic: str, match: Match | None
) -> None:
    await edit.tx.run(
        insert(topics).values(
            tenant=edit.system.tenant,
            webhook_id=webhook_id,
            after=after,
            through=MAX_BIGINT,
            topic=topic,
            match=match,
            **_for_sql(edit.system.scope, topic, match),
        )
    )


async def apply_scope(edit: Edit, scope: Scope | None) -> None:
    for webhook in edit.system.webhooks:
        for each in webhook.topics:
            await edit.tx.run(
                update(topics)
                .filter_by(tenant=edit.system.tenant, webhook_id=webhook.id, after=each.after)
                .values(_for_sql(scope, each.topic, each.match))
            )


def _for_sql(scope: Scope | None, topic: str, match: Match | None) -> dict[str, Any]:
    selector = within(scope, Selector(parse_topic(topic), match))
    patterns = [part.pattern for part in selector.parts]
    return {"patterns": patterns, "condition": condition(selector.match)}

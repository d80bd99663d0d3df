"""What has become of one event in each system."""

from typing import Literal, NamedTuple

from streams.events import Event
from streams.topics import accepted
from systems.model.context import Context
from systems.model.stored import StoredSystem, StoredWebhook, load_system

Outcome = Literal["delivered", "waiting", "blocking", "parked", "passed over", "filtered out"]

_MOST_ATTEMPTS = 20_000

# A cursor is past an event because it was delivered, unless the history tells of a jump over it.
# Only then are the attempts searched: those that followed the event, and the latest.
_PAST = f"""
SELECT CASE
    WHEN EXISTS (
        SELECT FROM inorder.parked
        WHERE tenant = $1 AND system_id = $2 AND position = $4 AND webhook_id = $3)
    THEN 'parked'
    WHEN NOT EXISTS (
        SELECT FROM inorder.history WHERE tenant = $1 AND system_id = $2 AND CASE action
            WHEN 'discarded' THEN detail->>'eventId' = $5
            WHEN 'webhook_added' THEN
                detail->>'webhookId' = $3 AND (detail->>'startsAfter')::bigint >= $4
            WHEN 'sought' THEN
                coalesce(detail->>'webhookId', $3) = $3 AND (detail->>'position')::bigint >= $4
        END)
    OR EXISTS (
        SELECT FROM (
            (SELECT * FROM inorder.attempts WHERE tenant = $1 AND system_id = $2 AND id >= (
                SELECT (extract(epoch FROM logged_at) * 1e6)::bigint - 5000000
                FROM inorder.events WHERE tenant = $1 AND position = $4
            ) ORDER BY id LIMIT {_MOST_ATTEMPTS})
            UNION ALL
            (SELECT * FROM inorder.attempts WHERE tenant = $1 AND system_id = $2
             ORDER BY id DESC LIMIT 1000)
        ) a WHERE accepted AND webhook_id = $3 AND $4 BETWEEN position AND last_position
          AND (event_id = $5 OR NOT EXISTS (
              SELECT FROM inorder.history WHERE tenant = $1 AND system_id = $2
              AND action = 'discarded' AND detail->>'eventId' = $5)))
    THEN 'delivered'
    ELSE 'passed over'
END
"""


class Fate(NamedTuple):
    system_id: str
    name: str
    # Both are None if no webhook matches the event.
    webhook_id: str | None
    url: str | None
    outcome: Outcome


async def fates(context: Context, system_id: str, event: Event) -> list[Fate]:
    system = await load_system(context.db, context.tenant, system_id)
    return [
        Fate(
            system.id, system.name, each.id, each.url, await _outcome(context, system, each, event)
        )
        for each in system.webhooks
        if accepted(each.selectors(), event)
    ] or [Fate(system.id, system.name, None, None, "filtered out")]


async def _outcome(
    context: Context, system: StoredSystem, webhook: StoredWebhook, event: Event
) -> Outcome:
    if event.position > webhook.position and event.position not in webhook.skipped:
        failing = webhook.failure and event.position <= webhook.failed_through
        return "blocking" if failing else "waiting"
    outcome: Outcome = await context.db.value(
        _PAST, context.tenant, system.id, webhook.id, event.position, event.id
    )
    return outcome

"""What has become of one event in each system."""

from dataclasses import replace
from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta

from base.decoding import Output
from base.paging import Page, Paging
from streams.events import Event
from streams.topics import accepted
from systems.model.attempts import IN_ITS_LANE, began_at, spanning
from systems.model.context import Context
from systems.model.stored import STORED, StoredSystem, StoredWebhook, load_system, stored_system

State = Literal["delivered", "pending", "blocking", "parked", "passed_over", "filtered_out"]

_SYSTEMS = f"""
SELECT {STORED} FROM (
    SELECT * FROM inorder.systems WHERE tenant = $1 AND id > $2 AND id = coalesce($3, id)
    ORDER BY id LIMIT $4) s ORDER BY s.id
"""
# A batch that spans a skipped event did not hold it.
_PAST = f"""
WITH entries AS MATERIALIZED (
    SELECT action, detail FROM inorder.history WHERE tenant = $1 AND system_id = $2
      AND coalesce(detail->>'webhookId', $3) = $3
      AND action IN ('skipped', 'discarded', 'webhook_added', 'sought')
)
SELECT EXISTS (
    SELECT FROM inorder.parked
    WHERE tenant = $1 AND system_id = $2 AND position = $4 AND webhook_id = $3
) AS parked, EXISTS (
    SELECT FROM entries WHERE detail->>'eventId' = $5
       OR action = 'webhook_added' AND (detail->>'startsAfter')::bigint >= $4
       OR action = 'sought' AND (detail->>'position')::bigint >= $4
) AS jumped, sent.id, sent.url
FROM (SELECT) one LEFT JOIN (
    SELECT a.id, v.facts->>'url' AS url
    FROM ({spanning("$6", "$4")}) a, inorder.webhook_versions v, inorder.events e
    WHERE v.tenant = $1 AND v.system = $6 AND v.version = a.version AND v.webhook_id = $3
      AND e.tenant = $1 AND e.position = $4 AND {IN_ITS_LANE} AND a.error IS NULL
      AND ($4 IN (a.position, a.last_position)
           OR NOT EXISTS (SELECT FROM entries WHERE detail->>'eventId' = $5))
    ORDER BY a.id DESC LIMIT 1
) sent ON true
"""


class EventDelivery(Output, kw_only=True):
    """An event's state for one webhook, or for a system in which no webhook matches it."""

    system_id: str
    system_name: str
    webhook_id: str | None = None
    url: Annotated[str | None, Meta(description="Where it was sent, or will be.")] = None
    lane: int | None = None
    state: State
    delivered_at: Annotated[datetime | None, Meta(description="While its attempt is kept.")] = None


async def list_deliveries(
    context: Context, event: Event, paging: Paging, only: str | None
) -> Page[EventDelivery]:
    """`paging` counts systems."""
    rows = await context.db.all(_SYSTEMS, context.tenant, paging.after, only, paging.limit + 1)
    found = [stored_system(row[0]) for row in rows[: paging.limit]]
    data = [each for system in found for each in await _in_system(context, system, event)]
    return Page(data=data, next=found[-1].id if len(rows) > len(found) else None)


async def deliveries_of(context: Context, system_id: str, event: Event) -> list[EventDelivery]:
    system = await load_system(context.db, context.tenant, system_id)
    return await _in_system(context, system, event)


async def _in_system(context: Context, system: StoredSystem, event: Event) -> list[EventDelivery]:
    return [
        await _for_webhook(context, system, webhook, event)
        for webhook in system.webhooks
        if _matches(webhook, event)
    ] or [EventDelivery(system_id=system.id, system_name=system.name, state="filtered_out")]


def _matches(webhook: StoredWebhook, event: Event) -> bool:
    selectors = webhook.selectors()
    if event.erased:  # It has lost the attributes by which it may have matched.
        selectors = [replace(each, match=None) for each in selectors]
    return accepted(selectors, event)


async def _for_webhook(
    context: Context, system: StoredSystem, webhook: StoredWebhook, event: Event
) -> EventDelivery:
    cursor = webhook.cursors[system.lane_of(event)]
    delivery = EventDelivery(
        system_id=system.id,
        system_name=system.name,
        webhook_id=webhook.id,
        url=webhook.url,
        lane=system.shown_lane(cursor.lane),
        state="pending",
    )
    ahead = event.position > cursor.position
    if ahead and event.position not in cursor.skipped and not event.erased:
        if cursor.failure and event.position <= cursor.failed_through:
            delivery.state = "blocking"
        return delivery
    [past] = await context.db.all(
        _PAST, context.tenant, system.id, webhook.id, event.position, event.id, system.slot
    )
    if past["parked"]:
        delivery.state = "parked"
    elif past["id"]:
        delivery.state, delivery.delivered_at = "delivered", began_at(past["id"])
        delivery.url = past["url"] or webhook.url
    else:
        # Its attempt may have been pruned. A cursor passes an event only by delivering it,
        # unless the history tells of a jump.
        passed = past["jumped"] or ahead or event.erased
        delivery.state = "passed_over" if passed else "delivered"
    return delivery

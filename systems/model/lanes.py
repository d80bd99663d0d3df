"""A system's lanes: how far each has come, and the change from one number of them to another."""

from typing import Annotated

from msgspec import Meta

from base.decoding import Output
from base.postgres.database import MAX_BIGINT
from streams.gaps import events_between
from streams.lanes import LaneBy
from streams.reading.lookups import head_of
from systems.model.context import Context, Edit
from systems.model.pending import first_pending, pending_by_lane
from systems.model.status import shown_failure
from systems.model.stored import Failure, StoredSystem, earliest_failure, load_system
from systems.model.subscriptions import start_lanes

_WINDOW = 50_000
_MOST_WINDOWS = 4
_LAGS = f"""
SELECT {events_between("c.position", "$3::bigint")}
FROM unnest($2::bigint[]) WITH ORDINALITY c (position, n) ORDER BY n
"""


class LaneStatus(Output, kw_only=True):
    """One lane of a system."""

    lane: int
    cursor: Annotated[int, Meta(description="Up to this position the lane has nothing to send.")]
    lag: Annotated[int, Meta(description="All events of the log after the cursor.")]
    pending: Annotated[int, Meta(description="The events that the lane has yet to deliver.")]
    pending_is_exact: Annotated[bool, Meta(description="If false, `pending` is a lower bound.")]
    failure: Failure | None


class Lanes(Output, kw_only=True):
    """The lanes that are in force."""

    lanes: int
    lane_by: LaneBy
    changing: Annotated[bool, Meta(description="These lanes are draining before new ones begin.")]
    data: list[LaneStatus]


async def list_lanes(context: Context, id: str) -> Lanes:
    system = await load_system(context.db, context.tenant, id)
    lanes = await _backlogs(context, system)
    cursors = [lane.cursor for lane in lanes]
    lags = await context.db.all(_LAGS, context.tenant, cursors, max(system.head, *cursors))
    for lane, (lag,) in zip(lanes, lags, strict=True):
        failure = earliest_failure(webhook.cursors[lane.lane] for webhook in system.webhooks)
        lane.lag, lane.failure = lag, shown_failure(system, failure)
    return Lanes(
        lanes=system.lanes, lane_by=system.lane_by, changing=system.changing_lanes, data=lanes
    )


async def _backlogs(context: Context, system: StoredSystem) -> list[LaneStatus]:
    """Lanes can be millions of events apart, so it counts in a few windows, each of which begins
    at the lowest lane that the one before did not reach."""
    first = await first_pending(context.db, system.tenant, system.id)
    lanes = [
        LaneStatus(
            lane=n, cursor=system.head, lag=0, pending=0, pending_is_exact=True, failure=None
        )
        for n in range(system.lanes)
    ]
    if first is None:
        return lanes
    for lane in lanes:
        stored = min(webhook.cursors[lane.lane].position for webhook in system.webhooks)
        lane.cursor, lane.pending_is_exact = max(stored, first - 1), False
    left = lanes
    for _ in range(_MOST_WINDOWS):
        after = min(lane.cursor for lane in left)
        found, through = await pending_by_lane(context.db, system.tenant, system.id, after, _WINDOW)
        for lane in left:
            count, position = found.get(lane.lane, (0, min(through, system.head) + 1))
            lane.cursor = max(lane.cursor, position - 1)
            lane.pending, lane.pending_is_exact = count, through == MAX_BIGINT
        if through == MAX_BIGINT or not (left := [lane for lane in left if not lane.pending]):
            break
    return lanes


async def fix_barrier(edit: Edit) -> None:
    """At the start of a change of lanes. Only a gap that begins at the present head still counts,
    because that failover may have happened already."""
    head = await head_of(edit.tx, edit.system.tenant, hold=True)
    await edit.save(sent_through=min(edit.system.sent_through, head), sent_epoch=head)


async def switch_lanes_if_drained(edit: Edit, sent_through: int) -> None:
    """Puts the policy's lanes in force, unless an event that may have been sent is pending."""
    system = edit.system
    if not system.changing_lanes or system.failure:
        return
    # Publishing waits for this commit, so whoever reads a later event sees the change too.
    barrier = min(sent_through, await head_of(edit.tx, system.tenant, hold=True))
    first = await first_pending(edit.tx, system.tenant, system.id)
    if first is None or first > barrier:
        await switch_lanes(edit, barrier)


async def switch_lanes(edit: Edit, barrier: int) -> None:
    """The old lanes have delivered all up to `barrier`, and have sent nothing above it."""
    policy = edit.system.policy
    for webhook in edit.system.webhooks:
        await start_lanes(edit, webhook.id, policy.lanes, max(webhook.position, barrier))
    await edit.save(
        lanes=policy.lanes,
        lane_by=policy.lane_by,
        sent_through=barrier,
        sent_epoch=edit.system.epoch,
    )

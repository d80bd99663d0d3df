"""The queue of events that a person has asked to have sent again."""

from typing import NamedTuple

from sqlalchemy import delete, select, update

from base.postgres.database import Row, Session
from streams.events import Event
from streams.reading.lookups import event_at
from streams.reading.scanner import outline_of
from streams.topics import accepted
from systems.delivery.loaded import LoadedSystem
from systems.delivery.progress import record_attempt
from systems.model.tables import parked, replays
from systems.outbound.target import Sent, Target


class Replay(NamedTuple):
    row: Row
    target: Target
    event: Event
    lane: int


async def next_replay(loaded: LoadedSystem, targets: list[Target]) -> Replay | None:
    """Drops those whose event has been erased, or is outside the system's scope by now."""
    db, system = loaded.context.db, loaded.system
    oldest = select(replays).filter_by(tenant=system.tenant, system_id=system.id).order_by("id")
    while row := await db.first(oldest.limit(1)):
        target = next((each for each in targets if each.webhook.id == row["webhook_id"]), None)
        event = await event_at(db, system.tenant, row["position"])
        if target and event and not event.erased and accepted(target.webhook.selectors(), event):
            lane = system.lane_of(event)
            event.lane = system.shown_lane(lane)
            return Replay(row, target, outline_of(event), lane)
        loaded.saw(await loaded.services.progress.revision(system))
        if not loaded.current:  # The replay may be for a webhook that was added since the load.
            break
        await finish_replay(db, row, None)
    return None


async def finish_replay(db: Session, replay: Row, sent: Sent | None) -> None:
    """A replay has one attempt. A parked event leaves the list only when it is accepted."""
    same = ("tenant", "system_id", "webhook_id", "position")
    entry = [parked.c[name] == replay[name] for name in same]
    async with db.transaction() as tx:
        await tx.run(
            delete(replays).where(*(replays.c[name] == replay[name] for name in (*same, "id")))
        )
        if sent is None:
            return
        await record_attempt(tx, sent)
        if sent.response.accepted:
            await tx.run(delete(parked).where(*entry))
        else:
            latest = {"status": sent.response.status, "error": sent.response.error}
            await tx.run(update(parked).where(*entry).values(latest))

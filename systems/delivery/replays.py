"""The queue of events that a person has asked to have sent again."""

from sqlalchemy import delete, select, update

from base.postgres.database import Row, Session
from systems.delivery.progress import record_attempt
from systems.model.stored import StoredSystem
from systems.model.tables import parked, replays
from systems.outbound.target import Sent


async def next_replay(db: Session, system: StoredSystem) -> Row | None:
    return await db.first(
        select(replays)
        .where(replays.c.tenant == system.tenant, replays.c.system_id == system.id)
        .order_by(replays.c.id)
        .limit(1)
    )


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

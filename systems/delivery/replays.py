"""The queue of events that a person has asked to have sent again."""

from sqlalchemy import delete, select, update

from streams.database import Row, Session
from systems.delivery.ledger import record_attempt
from systems.delivery.target import Sent
from systems.stored import StoredSystem
from systems.tables import parked, replays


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
        if sent.answer.accepted:
            await tx.run(delete(parked).where(*entry))
        else:
            latest = {"status": sent.answer.status, "error": sent.answer.error}
            await tx.run(update(parked).where(*entry).values(latest))

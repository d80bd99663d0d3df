"""Erases events, and removes what systems still hold of them."""

from functools import partial

from sqlalchemy import any_, delete, func, literal, select
from sqlalchemy.dialects.postgresql import ARRAY, BIGINT

from base.errors import Conflict, shown
from base.postgres.database import Transaction
from streams import erasure, metrics
from streams.erasure import Erased, NewErasure
from streams.reading.lookups import find_event
from streams.tables import tenants
from streams.tenants import hold_shard
from systems.model.attempts import clear_responses
from systems.model.context import Context, editing
from systems.model.pending import systems_that_need
from systems.model.tables import parked, replays, systems

_MOST_NAMED = 5
_PAIRS_A_STEP = 20_000


async def erase(context: Context, wanted: NewErasure) -> Erased:
    """All or nothing. Publishing goes on meanwhile."""
    erasure.check_erasure(wanted)
    tenant = context.tenant
    async with context.db.transaction() as tx:
        await hold_shard(tx, tenant)
        # A seek, a replay or a new webhook shares this lock, so none makes an event pending
        # between the check and the commit.
        await tx.run(
            select(tenants.c.id).where(tenants.c.id == tenant).with_for_update(key_share=True)
        )
        count = await erasure.remove_unlogged(tx, tenant, wanted)
        needed: dict[str, list[int]] = {}
        async for positions in erasure.find_positions(tx, tenant, wanted, await _step(tx, tenant)):
            holders = await systems_that_need(tx, tenant, positions)
            if holders and not wanted.force:
                raise _still_needed(holders)
            for system_id, _ in holders:
                needed.setdefault(system_id, []).extend(positions)
            await erasure.erase_positions(tx, tenant, positions)
            await clear_responses(tx, tenant, positions)
            count += len(positions)
        if wanted.event_id is not None and not count:
            await find_event(tx, tenant, wanted.event_id)  # A wrong id must not look like success.
        id = await erasure.record_erasure(tx, tenant, wanted, count, context.actor)
        for system_id, positions in sorted(needed.items()):
            await _withdraw(context, tx, system_id, positions, id)
        tx.after_commit(partial(metrics.erased.inc, count))
    return Erased(erased=count)


async def _step(tx: Transaction, tenant: str) -> int:
    """Each event is looked up in each system, and no statement may take long."""
    count: int = await tx.value(select(func.count()).where(systems.c.tenant == tenant))
    return max(1, min(1000, _PAIRS_A_STEP // (count + 1)))


async def _withdraw(
    context: Context, tx: Transaction, system_id: str, positions: list[int], erasure_id: str
) -> None:
    erased = any_(literal(positions, ARRAY(BIGINT)))
    async with editing(context.within(tx), system_id) as edit:
        for table in (parked, replays):
            await tx.run(delete(table).where(edit.own(table), table.c.position == erased))
        # The new revision makes the runner drop the copies that it has in memory.
        await edit.save()
        await edit.record("erased", erasureId=erasure_id)


def _still_needed(holders: list[tuple[str, str]]) -> Conflict:
    names = ", ".join(f"{shown(name)} ({id})" for id, name in holders[:_MOST_NAMED])
    if len(holders) > _MOST_NAMED:
        names += f" and {len(holders) - _MOST_NAMED} more"
    return Conflict(
        f"Nothing was erased, because some of these events are pending or parked in {names}. "
        'Deliver or discard them first, or send `"force": true`, and they are never delivered.',
        code="event_needed",
    )

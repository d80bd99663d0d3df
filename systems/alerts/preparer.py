"""Makes queued alerts ready to send: limits them, adds the other recipients and counts events.

This is kept out of the transaction that halts a system, so that a halt never depends on it.
"""

import logging
import time
from contextlib import suppress

from sqlalchemy import ColumnElement, delete, func, insert, select, update

from base.errors import NotFound
from base.postgres.database import Database, Row, Session
from base.postgres.shards import across_tenants, reachable
from systems.alerts.allowances import Allowance, prune_allowances
from systems.alerts.queue import other_addresses
from systems.model.alert_queue import ALERT_URL, alerts
from systems.model.pending import count_waiting
from systems.model.stored import load_system

log = logging.getLogger("inorder")

_SYSTEMS_AT_ONCE = 50
# For all the systems of one pass together. Past it, their alerts leave without a count.
_COUNTING_SECONDS = 3
_DELAYED = "It is delayed, because this system has had many alerts in the last hour"

_DUE = f"""
SELECT tenant, system_id FROM inorder.alerts
WHERE sent_at IS NULL AND NOT prepared AND due_at <= now() AND {reachable()}
GROUP BY tenant, system_id ORDER BY min(due_at) LIMIT {_SYSTEMS_AT_ONCE}
"""
_KEEP_SYSTEM = "SELECT FROM inorder.systems WHERE tenant = $1 AND id = $2 FOR KEY SHARE"
_DELAY = """
UPDATE inorder.alerts SET facts = $4, error = $5, due_at = now() + $6 * interval '1 second'
WHERE tenant = $1 AND system_id = $2 AND id = $3
"""


class Preparer:
    def __init__(self, db: Database, per_hour: int, *, to_url: bool) -> None:
        self._db = db
        self._per_hour = per_hour
        self._to_url = to_url

    async def prepare_due(self) -> bool:
        """Returns whether there was anything to do."""
        due = await across_tenants(self._db, _DUE)
        counting_ends = time.monotonic() + _COUNTING_SECONDS
        for tenant, system_id in due:
            count = await self._count(tenant, system_id, counting_ends - time.monotonic())
            with suppress(NotFound):  # The system has been deleted, and its alerts with it.
                async with self._db.transaction() as tx:
                    await self._prepare(tx, tenant, system_id, count)
        for tenant in {row["tenant"] for row in due}:
            await prune_allowances(self._db, tenant)
        return bool(due)

    async def _count(self, tenant: str, system_id: str, seconds: float) -> dict[str, object]:
        if seconds < 0.05:
            return {}
        try:
            async with self._db.transaction() as tx:
                await tx.run(f"SET LOCAL statement_timeout = {int(seconds * 10) * 100 or 50}")
                waiting, exact = await count_waiting(tx, tenant, system_id)
        except Exception as error:
            log.warning("The alert for %s has no count of pending events: %s", system_id, error)
            return {}
        return {"waiting": waiting, "waiting_is_exact": exact}

    async def _prepare(
        self, tx: Session, tenant: str, system_id: str, count: dict[str, object]
    ) -> None:
        await tx.run(_KEEP_SYSTEM, tenant, system_id)
        # This lock also keeps two nodes from preparing one alert.
        allowance = await Allowance.lock(tx, tenant, f"system/{system_id}", self._per_hour)
        recipients = other_addresses(await load_system(tx, tenant, system_id))
        recipients += [ALERT_URL] if self._to_url else []
        key = {"tenant": tenant, "system_id": system_id}
        unsent = (alerts.c.tenant == tenant) & (alerts.c.system_id == system_id)
        unsent &= alerts.c.sent_at.is_(None)
        queued = select(alerts.c.id, alerts.c.facts).where(unsent, ~alerts.c.prepared)
        delayed = []
        for row in await tx.all(queued.order_by(alerts.c.id)):
            if row["facts"]["kind"] != "drill":  # Drills have a limit of their own.
                if allowance.delay:
                    delayed.append(row)
                    continue
                await allowance.spend(tx)
            facts = row["facts"] | count
            ready = update(alerts).values(facts=facts, prepared=True, error=None)
            await tx.run(ready.where(unsent, alerts.c.id == row["id"]))
            if recipients:
                copies = [key | {"facts": facts, "recipient": each} for each in recipients]
                await tx.run(insert(alerts).values(copies))
            # A recipient's alerts leave in order, so an earlier one's back-off would hold this up.
            await tx.run(update(alerts).where(unsent, alerts.c.prepared).values(due_at=func.now()))
        if delayed:
            await _keep_newest(tx, unsent, delayed, allowance.delay, tenant, system_id)


async def _keep_newest(
    tx: Session, unsent: ColumnElement[bool], delayed: list[Row], seconds: float, *key: str
) -> None:
    *older, newest = delayed
    replaces = len(older) + sum(row["facts"]["replaces"] for row in delayed)
    facts = newest["facts"] | {"replaces": replaces}
    await tx.run(delete(alerts).where(unsent, alerts.c.id.in_([row["id"] for row in older])))
    await tx.run(_DELAY, *key, newest["id"], facts, _DELAYED, seconds)

"""Publishing: groups a tenant's concurrent requests into one commit, and announces it."""

import time
from collections import Counter
from collections.abc import Sequence
from functools import partial

from base.errors import InorderError, Overloaded
from base.grouping import Grouper
from base.postgres.database import Database, Session, Transaction
from streams import metrics
from streams.events import Draft, Receipt
from streams.publishing.append import Appended, Appender
from streams.reading.watcher import Watcher
from streams.schemas.checker import SchemaChecker

# For each tenant.
MAX_WAITING_REQUESTS = 4096
_GROUP_BYTES = 4 << 20
_EVENT_OVERHEAD_BYTES = 256

Outcome = list[Receipt] | InorderError


class Publisher:
    def __init__(self, db: Database, watcher: Watcher) -> None:
        self._db = db
        self._watcher = watcher
        self._appenders: dict[str, Appender] = {}
        self._groupers: dict[str, Grouper[Sequence[Draft], Outcome]] = {}
        self._waiting: Counter[str] = Counter()
        self.checker = SchemaChecker()

    async def publish(self, db: Session, tenant: str, drafts: Sequence[Draft]) -> list[Receipt]:
        """Returns once the events are committed, or are part of `db` if it is a transaction."""
        if isinstance(db, Transaction):
            [outcome] = await self.append(db, tenant, [drafts])
        else:
            outcome = await self._in_group(tenant, drafts)
        if isinstance(outcome, InorderError):
            raise outcome
        return outcome

    async def append(
        self, db: Session, tenant: str, requests: Sequence[Sequence[Draft]]
    ) -> list[Outcome]:
        if tenant not in self._appenders:
            self._appenders[tenant] = Appender(tenant, self.checker, self._watcher.checker)
        started = time.monotonic()
        appended = await self._appenders[tenant].append(db, requests)
        db.after_commit(partial(self._committed, tenant, appended, started))
        return appended.outcomes

    async def _in_group(self, tenant: str, drafts: Sequence[Draft]) -> Outcome:
        if self._waiting[tenant] >= MAX_WAITING_REQUESTS:
            raise Overloaded("Too many publishes are waiting. Nothing was stored; send it again.")
        if tenant not in self._groupers:
            append = partial(self.append, self._db.of(tenant), tenant)
            self._groupers[tenant] = Grouper(append, capacity=_GROUP_BYTES)
        weight = sum(len(draft.data) + _EVENT_OVERHEAD_BYTES for draft in drafts)
        self._waiting[tenant] += 1
        try:
            return await self._groupers[tenant].submit(drafts, weight)
        finally:
            self._waiting[tenant] -= 1

    def _committed(self, tenant: str, appended: Appended, started: float) -> None:
        if appended.count:
            head = appended.after + appended.count
            self._watcher.appended(tenant, appended.after, head, appended.kinds)
            metrics.published.inc(appended.count)
            metrics.commit_seconds.observe(time.monotonic() - started)
        for outcome in appended.outcomes:
            if isinstance(outcome, InorderError):
                metrics.refused.labels(outcome.code).inc()

"""Follows the heads of the logs, and wakes those whose topics can match what is new."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress

from base.errors import PartlyUnavailable
from base.health import Health, Signal
from base.postgres.database import Database, Row
from base.postgres.notifications import Notifier
from base.postgres.shards import across_tenants, reachable
from streams import metrics
from streams.gaps import Seen
from streams.log_checker import NEEDS_CHECK, LogChecker
from streams.tables import of_log
from streams.topics import Part

Wake = Callable[[], None]

_STATE = f"tenant, head, epoch, created_at, {NEEDS_CHECK} AS needs_check"
_ALL_LOGS = f"SELECT {_STATE} FROM inorder.logs WHERE {reachable()}"
_ONE_LOG = of_log(_STATE)
_LAST_GAP = f"SELECT max(at) FROM inorder.gaps WHERE {reachable()}"
_KINDS = """
SELECT DISTINCT stream, type FROM inorder.events
WHERE tenant = $1 AND position > $2 AND position <= $3
"""
# Further behind than this, waking everyone is cheaper than finding out whom to wake.
_MOST_TO_EXAMINE = 100_000
# With news of more tenants than this, one query for all logs is cheaper than one for each.
_MOST_TO_ASK_FOR = 8


class _Subscribers:
    """One tenant's, indexed by topic part so that an event costs the same however many sleep."""

    def __init__(self) -> None:
        self.by_part: dict[Part, set[Wake]] = {}
        self._prefix_lengths: Counter[int] = Counter()

    def add(self, part: Part, wake: Wake) -> None:
        if part not in self.by_part and part.prefix:
            self._prefix_lengths[len(part.type)] += 1
        self.by_part.setdefault(part, set()).add(wake)

    def remove(self, part: Part, wake: Wake) -> None:
        self.by_part[part].remove(wake)
        if not self.by_part[part]:
            del self.by_part[part]
            if part.prefix:
                self._prefix_lengths -= Counter([len(part.type)])

    def everyone(self) -> set[Wake]:
        return set().union(*self.by_part.values())

    def matching(self, kinds: Iterable[tuple[str, str]]) -> set[Wake]:
        found: set[Wake] = set()
        for stream, type in kinds:
            type = type.lower()
            for name in (stream, "*"):
                found.update(self.by_part.get(Part(name, type, False), ()))
                for length in self._prefix_lengths:
                    found.update(self.by_part.get(Part(name, type[:length], True), ()))
        return found


class Watcher:
    """To miss nothing, subscribe first and read the log afterwards."""

    def __init__(self, db: Database, notifier: Notifier, *, lossless: bool = False) -> None:
        self._db = db
        self._notifier = notifier
        self.checker = LogChecker(db, lossless=lossless)
        # Up to here, everyone concerned has been woken.
        self._heads: dict[str, int] = {}
        self._epochs: dict[str, int] = {}
        self._subscribers: dict[str, _Subscribers] = defaultdict(_Subscribers)
        self._announced: set[str] = set()
        self._next_poll = 0.0
        self._gap_unreported = False
        self._news = Signal()
        # Each is called with the tenant when its log has a new gap.
        self.on_gap: list[Callable[[str], None]] = []
        notifier.on("log", self._notified)

    def start(self, health: Health) -> None:
        self.checker.start(health)
        health.repeat(
            "watcher", self.catch_up, lambda: self._news.wait(self._next_poll - time.monotonic())
        )

    def subscribe(self, tenant: str, parts: frozenset[Part], wake: Wake) -> Callable[[], None]:
        """Returns the function that ends the subscription."""
        subscribers = self._subscribers[tenant]
        for part in parts:
            subscribers.add(part, wake)

        def unsubscribe() -> None:
            for part in parts:
                subscribers.remove(part, wake)

        return unsubscribe

    def appended(self, tenant: str, after: int, head: int, kinds: set[tuple[str, str]]) -> None:
        """This node has committed events, so there is no need to ask the database which."""
        self.checker.appended(tenant, head)
        if self._heads.get(tenant) == after:
            self._heads[tenant] = head
        for wake in self._subscribers[tenant].matching(kinds):
            wake()
        self._notifier.send_to_others("log", tenant)

    def look_at(self, tenant: str) -> None:
        """Reads the tenant's head now, without waiting for the next poll."""
        self._announced.add(tenant)
        self._news.set()

    def _notified(self, tenant: str) -> None:
        if tenant in self._subscribers and self._subscribers[tenant].by_part:
            self.look_at(tenant)

    async def catch_up(self) -> None:
        announced, self._announced = self._announced, set()
        poll = time.monotonic() >= self._next_poll or len(announced) > _MOST_TO_ASK_FOR
        if poll:
            self._next_poll = time.monotonic() + self._notifier.poll_seconds
        if len(announced) <= _MOST_TO_ASK_FOR:
            for tenant in announced:
                before = self.checker.seen(tenant)
                with suppress(PartlyUnavailable):  # A later poll finds its news.
                    if row := await self._db.first(_ONE_LOG, tenant):
                        await self._follow(row, before)
        if poll:
            await self._poll()
        if self._gap_unreported:
            [(at,)] = await across_tenants(self._db, _LAST_GAP)
            metrics.last_gap.set(at.timestamp() if at else 0)
            self._gap_unreported = False

    async def _poll(self) -> None:
        before = self.checker.all_seen()
        rows = await across_tenants(self._db, _ALL_LOGS)
        for row in rows:
            await self._follow(row, before.pop(row["tenant"], Seen()))
        for deleted in before if rows.complete else ():
            self.checker.forget(deleted)
            self._heads.pop(deleted, None)
            self._epochs.pop(deleted, None)

    async def _follow(self, row: Row, before: Seen) -> None:
        tenant, head, epoch, created_at, needs_check = row
        self.checker.polled(tenant, before, Seen(created_at, head), needs_check=needs_check)
        if epoch != self._epochs.get(tenant, 0) or created_at != before.log:
            self._heads.pop(tenant, None)
            self._gap_unreported |= bool(epoch)
            if epoch > self._epochs.get(tenant, 0):
                for callback in self.on_gap:
                    callback(tenant)
            self._epochs[tenant] = epoch
        known = self._heads.get(tenant)
        if known is None or head > known:
            for wake in await self._concerned(tenant, known, head):
                wake()
            self._heads[tenant] = max(head, self._heads.get(tenant, 0))

    async def _concerned(self, tenant: str, known: int | None, head: int) -> set[Wake]:
        subscribers = self._subscribers[tenant]
        if known is None or head - known > _MOST_TO_EXAMINE or not subscribers.by_part:
            return subscribers.everyone()
        rows = await self._db.all(_KINDS, tenant, known, head)
        return subscribers.matching((row["stream"], row["type"]) for row in rows)

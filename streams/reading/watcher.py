"""Follows the heads of the logs, and wakes those whose topics can match what is new."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from base.health import Health, Signal
from base.postgres.database import Database
from base.postgres.notifications import Notifier
from streams.topics import Part

Wake = Callable[[], None]

_HEADS = "SELECT tenant, head FROM inorder.logs"
_KINDS = """
SELECT DISTINCT stream, type FROM inorder.events
WHERE tenant = $1 AND position > $2 AND position <= $3
"""
# Further behind than this, waking everyone is cheaper than finding out whom to wake.
_MOST_TO_EXAMINE = 100_000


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

    def __init__(self, db: Database, notifier: Notifier) -> None:
        self._db = db
        self._notifier = notifier
        # Up to here, everyone concerned has been woken.
        self._heads: dict[str, int] = {}
        self._subscribers: dict[str, _Subscribers] = defaultdict(_Subscribers)
        self._news = Signal()
        # Each is called with the tenant when its log has a new gap.
        self.on_gap: list[Callable[[str], None]] = []
        notifier.on("log", self._notified)

    def start(self, health: Health) -> None:
        health.repeat(
            "watcher", self._catch_up, lambda: self._news.wait(self._notifier.poll_seconds)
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
        if self._heads.get(tenant) == after:
            self._heads[tenant] = head
        for wake in self._subscribers[tenant].matching(kinds):
            wake()
        self._notifier.send_to_others("log", tenant)

    def _notified(self, tenant: str) -> None:
        if self._subscribers[tenant].by_part:
            self._news.set()

    async def _catch_up(self) -> None:
        for tenant, head in await self._db.all(_HEADS):
            known = self._heads.get(tenant)
            if known is None or head > known:
                for wake in await self._concerned(tenant, known, head):
                    wake()
                self._heads[tenant] = max(head, self._heads.get(tenant, 0))

    async def _concerned(self, tenant: str, known: int | None, head: int) -> set[Wake]:
        subscribers = self._subscribers[tenant]
        if known is None or head - known > _MOST_TO_EXAMINE or not subscribers.by_part:
            return set().union(*subscribers.by_part.values())
        rows = await self._db.all(_KINDS, tenant, known, head)
        return subscribers.matching((row["stream"], row["type"]) for row in rows)

"""Has each log checked for a lost tail, whether or not anything is published to it."""

from base.health import Health, Signal
from base.postgres.database import Database, Session
from streams.gaps import NOTHING_SEEN, Seen, check_log

# Of a row of `logs`. A gap's size depends on the time since `alive_at`, so a quiet log has it
# renewed every minute, and at once after a wrong clock has put it in the future.
NEEDS_CHECK = """(
    mark IS DISTINCT FROM inorder.server_mark()
    OR alive_at NOT BETWEEN now() - interval '60 seconds' AND now() + interval '32 seconds')"""


class LogChecker:
    def __init__(self, db: Database, *, lossless: bool) -> None:
        self._db = db
        self._lossless = lossless
        self._seen: dict[str, Seen] = {}
        # By tenant, whether the check must wait for the log's lock.
        self._due: dict[str, bool] = {}
        self._news = Signal()

    def start(self, health: Health) -> None:
        health.repeat("log checker", self.check_due, lambda: self._news.wait(1))

    def seen(self, tenant: str) -> Seen:
        return self._seen.get(tenant, NOTHING_SEEN)

    def all_seen(self) -> dict[str, Seen]:
        return dict(self._seen)

    def appended(self, tenant: str, head: int) -> None:
        if (seen := self._seen.get(tenant)) and head > seen.head:
            self._seen[tenant] = Seen(seen.log, head)

    def polled(self, tenant: str, before: Seen, now: Seen, *, needs_check: bool) -> None:
        """`before` is from before the poll began, because this node may have appended since."""
        went_back = before.log == now.log and now.head < before.head
        if needs_check or went_back:
            self._due[tenant] = went_back
            self._news.set()
        latest = self.seen(tenant)
        if latest.log != now.log or latest.head < now.head:
            self._seen[tenant] = now

    def forget(self, tenant: str) -> None:
        self._seen.pop(tenant, None)

    async def check(self, db: Session, tenant: str, *, patient: bool = True) -> None:
        await check_log(
            db, tenant, lossless=self._lossless, seen=self.seen(tenant), patient=patient
        )

    async def check_due(self) -> None:
        """One that fails does not stop the others, and is tried again."""
        failure = None
        for tenant in list(self._due):
            if (patient := self._due.pop(tenant, None)) is not None:
                try:
                    await self.check(self._db.of(tenant), tenant, patient=patient)
                except Exception as error:
                    self._due.setdefault(tenant, patient)
                    failure = error
        if failure:
            raise failure

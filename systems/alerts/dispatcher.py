"""Sends the queued alerts, each until it is taken. It is safe on many nodes at once."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from base.errors import Unavailable
from base.health import Health, Signal
from base.postgres.database import Database
from base.postgres.shards import across_tenants
from systems.alerts.alert_url import AlertUrl
from systems.alerts.claims import (
    CLAIM_SECONDS,
    DUE,
    Claim,
    claim_emails,
    claim_posts,
    end_back_offs,
)
from systems.alerts.compose import Composer
from systems.alerts.mailers import Mailer, NotSent
from systems.alerts.preparer import Preparer

log = logging.getLogger("inorder")

_EMAILS_AT_ONCE = 48
_POSTS_AT_ONCE = 16
_LONGEST_WAIT_SECONDS = 60
_WAIT_AFTER_REFUSAL_SECONDS = 1800
_RENEW_SECONDS = CLAIM_SECONDS / 4
_RETRY_WRITE_SECONDS = 0.5
# After an outage, another node may have yet to renew its claim or to record its email.
_PATIENCE_SECONDS = 3


class Dispatcher:
    def __init__(
        self, db: Database, composer: Composer, mailer: Mailer, url: AlertUrl | None, per_hour: int
    ) -> None:
        self._db = db
        self._composer = composer
        self._mailer = mailer
        self._url = url
        self._per_hour = per_hour
        self._preparer = Preparer(db, per_hour, to_url=url is not None)
        self.due = Signal()
        self._unprepared = Signal()
        self._emails: set[asyncio.Task[None]] = set()
        self._posts: set[asyncio.Task[None]] = set()
        self._claiming = asyncio.Lock()
        self._stopping = self._cut_off = False
        self._just_started = True
        self._patient_until = 0.0

    def start(self, health: Health) -> None:
        """Preparing has a loop of its own, so that a slow count delays no alert that is ready."""
        health.repeat("alerts", self.send_due, partial(self.due.wait, 1))
        health.repeat("preparing alerts", self._prepare, partial(self._unprepared.wait, 30))

    async def stop(self, seconds: float) -> None:
        """Waits for the messages under way. If they were cut off, they might be sent twice."""
        self._stopping = True
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds), self._claiming:
                await asyncio.gather(*self._emails, *self._posts, return_exceptions=True)
        for task in self._emails | self._posts:
            task.cancel()

    async def send_due(self) -> None:
        """Begins to send what is due, and does not wait for the outcomes."""
        async with self._claiming:
            if self._cut_off:
                await self._db.run("SELECT 1")
                self._cut_off, self._patient_until = False, time.monotonic() + _PATIENCE_SECONDS
            if self._stopping or time.monotonic() < self._patient_until:
                return
            try:
                if self._just_started:  # Perhaps with the mail settings corrected.
                    await end_back_offs(self._db)
                    self._just_started = False
                for tenant, prepared, to_url in await across_tenants(self._db, DUE):
                    if prepared:
                        await self._claim(tenant, to_url)
                    else:
                        self._unprepared.set()
            except Unavailable:
                self._cut_off = True
                raise

    async def _prepare(self) -> None:
        if await self._preparer.prepare_due():
            self.due.set()

    async def _claim(self, tenant: str, to_url: bool) -> None:
        tasks = self._posts if to_url else self._emails
        room = (_POSTS_AT_ONCE if to_url else _EMAILS_AT_ONCE) - len(tasks)
        if room == 0:
            return
        began = time.monotonic()
        if to_url:
            claims = await claim_posts(self._db, tenant, room)
        else:
            claims = await claim_emails(self._db, tenant, room, self._per_hour)
        for claim in claims:
            tasks.add(task := asyncio.create_task(self._send(claim, began)))
            task.add_done_callback(tasks.discard)

    async def _send(self, claim: Claim, claimed_at: float) -> None:
        async def keep_claim() -> None:
            nonlocal claimed_at
            pause = _RENEW_SECONDS
            while True:
                await asyncio.sleep(pause)
                pause, asked_at = _RETRY_WRITE_SECONDS, time.monotonic()
                with suppress(Unavailable):
                    if await claim.renew(self._db):
                        claimed_at = asked_at
                    pause = _RENEW_SECONDS

        def check_claim() -> None:
            """After a freeze, another node may have sent it."""
            if time.monotonic() > claimed_at + CLAIM_SECONDS - 1:
                raise NotSent("This node took too long to send it")

        keeping = asyncio.create_task(keep_claim())
        try:
            record = await self._attempt(claim, check_claim)
            while True:
                try:
                    await record(self._db)
                    break
                except Unavailable:
                    await asyncio.sleep(_RETRY_WRITE_SECONDS)
        finally:
            keeping.cancel()
            self.due.set()

    async def _attempt(
        self, claim: Claim, check_claim: Callable[[], None]
    ) -> Callable[[Database], Awaitable[None]]:
        """Returns the function that records the outcome."""
        try:
            if claim.address:
                message = self._composer.email(claim.address, claim.notices)
                await self._mailer.send(message, check_claim)
            elif self._url:
                check_claim()
                await self._url.post(self._composer.document(claim.notices[0]))
            else:  # The setting has been removed since the alert was queued.
                return claim.discard
            return claim.sent
        except NotSent as error:
            failure = error
        except Exception:
            log.exception("An alert could not be written")
            failure = NotSent("Inorder could not write the alert. Its log says why", lasting=True)
        wait = min(2 ** min(claim.earlier_attempts, 10), _LONGEST_WAIT_SECONDS)
        wait = _WAIT_AFTER_REFUSAL_SECONDS if failure.lasting else wait
        system_id = claim.rows[0]["system_id"]
        log.warning("The alert for %s was not sent: %s; next try in %d s", system_id, failure, wait)
        return partial(claim.failed, error=str(failure), wait=wait)

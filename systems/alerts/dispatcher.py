"""Sends the queued alerts, each until the mail server takes it. Safe on many nodes at once."""

import asyncio
import logging
import time
from contextlib import suppress
from email.message import EmailMessage

import msgspec

from base.errors import Unavailable
from base.postgres.database import Database, Row
from systems.alerts.compose import Addressee, Composer
from systems.alerts.mailers import SEND_SECONDS, Mailer, MailError
from systems.alerts.queue import Facts

log = logging.getLogger("inorder")

_AT_ONCE = 4
_LONGEST_WAIT = 60
_CLAIM_SECONDS = SEND_SECONDS + 5
# After an outage, another node may have sent an email that it has yet to record.
_PATIENCE_SECONDS = 3
# Moving `due_at` is the claim: it outlasts a send, and runs out if this node dies. A system's
# emails leave in order, so "running again" never overtakes "halted".
_CLAIM = f"""
UPDATE inorder.alerts a
SET due_at = now() + interval '{_CLAIM_SECONDS} seconds', attempts = attempts + 1
FROM inorder.systems s
WHERE s.tenant = a.tenant AND s.id = a.system_id AND a.ctid = ANY (ARRAY(
    SELECT ctid FROM inorder.alerts due WHERE sent_at IS NULL AND due_at <= now() AND NOT EXISTS (
        SELECT FROM inorder.alerts earlier
        WHERE (earlier.tenant, earlier.system_id) = (due.tenant, due.system_id)
          AND earlier.id < due.id AND earlier.sent_at IS NULL)
    ORDER BY due_at LIMIT {_AT_ONCE} FOR UPDATE SKIP LOCKED))
RETURNING a.tenant, a.system_id, s.name, s.owner_email, a.id, a.facts, a.attempts
"""
_ALERT = "WHERE tenant = $1 AND system_id = $2 AND id = $3 AND sent_at IS NULL"
_SENT = f"UPDATE inorder.alerts SET sent_at = now(), error = NULL {_ALERT}"
# `attempts` is the fence: a node that has lost its claim must not cut the next one short.
_FAILED = f"""
UPDATE inorder.alerts SET error = $4, due_at = now() + $5 * interval '1 second'
{_ALERT} AND attempts = $6
"""


class Dispatcher:
    def __init__(self, db: Database, composer: Composer, mailer: Mailer) -> None:
        self._db = db
        self._composer = composer
        self._mailer = mailer
        self._turn = asyncio.Lock()
        self._stopping = False
        self._cut_off = False
        self._patient_until = 0.0

    async def send_due(self) -> None:
        async with self._turn:
            if self._cut_off:
                await self._db.run("SELECT 1")
                self._cut_off, self._patient_until = False, time.monotonic() + _PATIENCE_SECONDS
            if time.monotonic() < self._patient_until:
                return
            try:
                while not self._stopping and await self._send_some():
                    pass
            except Unavailable:
                self._cut_off = True
                raise

    async def stop(self) -> None:
        """Waits for the emails under way: cut off, they might be sent twice."""
        self._stopping = True
        async with self._turn:
            pass

    async def _send_some(self) -> bool:
        # Counted from before the claim, with a second to record the outcome.
        deadline = time.monotonic() + _CLAIM_SECONDS - 1
        rows = await self._db.all(_CLAIM)
        sending = (self._send(row, deadline) for row in rows)
        for result in await asyncio.gather(*sending, return_exceptions=True):
            if result:
                raise result
        return bool(rows)

    async def _send(self, row: Row, deadline: float) -> None:
        key = (row["tenant"], row["system_id"], row["id"])
        to = Addressee(row["tenant"], row["system_id"], row["name"], row["owner_email"])
        message = self._composer.compose(to, msgspec.convert(row["facts"], Facts))
        try:
            await self._hand_over(message, deadline - time.monotonic())
        except MailError as error:
            log.warning("The alert for %s was not sent: %s; trying again", to.system_id, error)
            wait = min(2 ** min(row["attempts"] - 1, 10), _LONGEST_WAIT)
            await self._db.run(_FAILED, *key, str(error), float(wait), row["attempts"])
            return None
        while True:
            try:
                return await self._db.run(_SENT, *key)
            except Unavailable:
                await asyncio.sleep(0.5)

    async def _hand_over(self, message: EmailMessage, seconds: float) -> None:
        """Only while the claim lasts: after a freeze, another node may have sent it."""
        if seconds > 0:
            with suppress(TimeoutError):
                return await asyncio.wait_for(self._mailer.send(message), seconds)
        raise MailError("This node took too long to send it")

"""Emails a sign-in link. The link is a secret, so it is sent from memory and never queued."""

import asyncio
import logging
from datetime import UTC, datetime
from email.message import EmailMessage

from base.ids import new_id
from systems.alerts.compose import new_email, one_line, with_bodies
from systems.alerts.mailers import Mailer, NotSent

log = logging.getLogger("inorder")

_WAITS = (0, 2, 10, 30)
_AT_ONCE = 8


class SignInMailer:
    def __init__(self, mailer: Mailer, mail_from: str) -> None:
        self._mailer = mailer
        self._mail_from = mail_from
        self._tasks: set[asyncio.Task[None]] = set()
        self._connections = asyncio.Semaphore(_AT_ONCE)

    def send_soon(self, *, to: str, system_name: str, link: str, expires_at: datetime) -> None:
        """Returns at once, so that the page reveals nothing about the address."""
        name, now = one_line(system_name), datetime.now(UTC)
        note = (
            f"The link works once, until {expires_at.astimezone(UTC):%Y-%m-%d %H:%M} UTC. If you "
            "did not ask for it, ignore this email. Nobody can sign in without the link."
        )
        message = new_email(self._mail_from, to, f"Sign in to {name}", now, new_id("sign_in"))
        task = asyncio.create_task(
            self._send(with_bodies(message, "sign_in", name=name, link=link, note=note), expires_at)
        )
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _send(self, message: EmailMessage, expires_at: datetime) -> None:
        for wait in _WAITS:
            await asyncio.sleep(wait)
            try:
                async with self._connections:
                    if datetime.now(UTC) < expires_at:
                        await self._mailer.send(message)
                return
            except NotSent as error:
                log.warning("A sign-in email was not sent: %s", error)
                if error.lasting:
                    return

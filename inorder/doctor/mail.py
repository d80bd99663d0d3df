"""The check of the mail server."""

import asyncio
from datetime import UTC, datetime

from base.ids import new_id
from inorder.doctor.findings import Finding
from inorder.server.sending import mailer_of
from inorder.server.settings import Settings
from systems.alerts.compose import new_email
from systems.alerts.mailers import Folder, NotSent, Smtp

# Shorter than an alert's, because a person is waiting.
_GREETING_SECONDS, _SEND_SECONDS = 20, 120
_FIX = (
    "Check INORDER_SMTP_URL's scheme, host, port and login, and that the server takes mail "
    "from INORDER_MAIL_FROM."
)


async def check_mail(settings: Settings, send_to: str | None) -> Finding:
    smtp = mailer_of(settings)
    if isinstance(smtp, Folder):
        detail = f"INORDER_SMTP_URL is not set, so no email is sent. Alerts go to {smtp.path}."
        fix = "Set it, such as smtp+starttls://user:password@mail.example.com:587."
        return Finding("SMTP", "fail" if send_to else "warn", detail, fix)
    server = f"{smtp.host} port {smtp.port}"
    try:
        if send_to:
            await asyncio.wait_for(_send(smtp, settings.mail_from, send_to), _SEND_SECONDS)
            return Finding("SMTP", "ok", f"{server} took a test email for {send_to}.")
        async with asyncio.timeout(_GREETING_SECONDS), smtp.session():
            result = "accepts the login" if smtp.username else "responds"
    except (NotSent, TimeoutError) as error:
        return Finding("SMTP", "fail", f"{server}: {str(error) or 'no reply in time'}", _FIX)
    return Finding("SMTP", "ok", f"{server} {result}. --send-to ADDRESS sends a test email.")


async def _send(smtp: Smtp, sender: str, recipient: str) -> None:
    subject = "A test from inorder doctor"
    message = new_email(sender, recipient, subject, datetime.now(UTC), new_id("test"))
    message.set_content("Alerts from Inorder can reach this address. There is nothing to do.")
    await smtp.send(message)

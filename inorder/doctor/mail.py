"""The check of the mail server."""

import asyncio
from email.message import EmailMessage
from email.utils import formatdate, make_msgid, parseaddr

import aiosmtplib

from inorder.doctor.findings import Finding
from inorder.server.data_dir import DataDir
from inorder.server.settings import Settings
from systems.alerts.mailers import SEND_SECONDS, MailError, Smtp

_MEND = (
    "Check INORDER_SMTP_URL's scheme, host, port and login, and that the server takes mail "
    "from INORDER_MAIL_FROM."
)


async def check_mail(settings: Settings, send_to: str | None) -> Finding:
    smtp = settings.smtp
    if smtp is None:
        folder = DataDir(settings.data_dir).path / "alerts"
        detail = f"INORDER_SMTP_URL is not set, so no email is sent. Alerts go to {folder}."
        mend = "Set it, such as smtp+starttls://user:password@mail.example.com:587."
        return Finding("SMTP", "fail" if send_to else "warn", detail, mend)
    server = f"{smtp.host} port {smtp.port}"
    try:
        await (smtp.send(_sample(settings.mail_from, send_to)) if send_to else _greet(smtp))
    except MailError as error:
        return Finding("SMTP", "fail", f"{server}: {error}", _MEND)
    if send_to:
        return Finding("SMTP", "ok", f"{server} took a test email for {send_to}.")
    answers = "accepts the login" if smtp.username else "answers"
    return Finding("SMTP", "ok", f"{server} {answers}. --send-to ADDRESS sends a test email.")


async def _greet(smtp: Smtp) -> None:
    client = smtp.client()
    try:
        async with asyncio.timeout(SEND_SECONDS):
            await client.connect()
            await client.noop()
    except (aiosmtplib.SMTPException, OSError) as error:
        raise MailError(smtp.describe(error)) from None
    finally:
        client.close()


def _sample(sender: str, recipient: str) -> EmailMessage:
    message = EmailMessage()
    message["From"], message["To"] = sender, recipient
    message["Subject"] = "[Inorder] A test from inorder doctor"
    message["Date"] = formatdate(usegmt=True)
    message["Message-ID"] = make_msgid(domain=parseaddr(sender)[1].rpartition("@")[2])
    message["Auto-Submitted"] = "auto-generated"
    message.set_content("Alerts from Inorder can reach this address. There is nothing to do.")
    return message

"""Hands an email over: to a mail server, or to a folder when there is none."""

import asyncio
from dataclasses import dataclass, field
from email.message import EmailMessage
from pathlib import Path
from typing import Protocol
from urllib.parse import unquote, urlsplit

import aiosmtplib

SEND_SECONDS = 20
_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}


class MailError(Exception):
    """The email was not taken. The text is safe to log and to show."""


class Mailer(Protocol):
    async def send(self, message: EmailMessage) -> None: ...


@dataclass(frozen=True)
class Smtp:
    scheme: str
    host: str
    port: int
    username: str | None
    password: str | None = field(repr=False)

    @classmethod
    def from_url(cls, url: str) -> "Smtp":
        """Raises ValueError, whose text never quotes the URL."""
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError:
            raise ValueError("has a bad host or port; percent-encode a password") from None
        if parts.scheme not in _PORTS or not parts.hostname or parts.path.strip("/"):
            raise ValueError("must be smtp://host:port, smtp+starttls://… or smtps://…")
        if parts.scheme == "smtp" and parts.username is not None:
            raise ValueError("would send a password unencrypted; use smtp+starttls:// or smtps://")
        username = unquote(parts.username) if parts.username else None
        password = unquote(parts.password or "") if username else None
        return cls(parts.scheme, parts.hostname, port or _PORTS[parts.scheme], username, password)

    def client(self) -> aiosmtplib.SMTP:
        return aiosmtplib.SMTP(
            hostname=self.host,
            port=self.port,
            username=self.username,
            password=self.password,
            use_tls=self.scheme == "smtps",
            # True insists on it; the default would log in unencrypted where it is not offered.
            start_tls=self.scheme == "smtp+starttls",
        )

    async def send(self, message: EmailMessage) -> None:
        client = self.client()
        try:
            async with asyncio.timeout(SEND_SECONDS):
                await client.connect()
                refused, _ = await client.send_message(message)
        except (aiosmtplib.SMTPException, OSError) as error:
            client.close()
            raise MailError(self.describe(error)) from None
        try:
            await client.quit(timeout=1)
        except (aiosmtplib.SMTPException, OSError):
            client.close()  # The server has the email; a bad goodbye must not send it twice.
        if refused:
            raise MailError(f"The mail server refused {', '.join(refused)}")

    def describe(self, error: Exception) -> str:
        text = " ".join(str(error).replace("\0", "").split())[:300] or "no answer in time"
        text = text.encode(errors="replace").decode()
        return text.replace(self.password, "[hidden]") if self.password else text


@dataclass(frozen=True)
class Folder:
    path: Path

    async def send(self, message: EmailMessage) -> None:
        name = message["Message-ID"].strip("<>").partition("@")[0]
        try:
            self.path.mkdir(parents=True, exist_ok=True, mode=0o700)
            partial = self.path / f"{name}.tmp"
            partial.write_bytes(message.as_bytes())
            partial.rename(self.path / f"{name}.eml")
        except OSError as error:
            raise MailError(f"The email could not be written: {error.strerror}") from None

"""Hands an email over: to a mail server, or to a folder when there is none."""

import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from email.message import EmailMessage
from email.utils import parseaddr
from pathlib import Path
from typing import Protocol
from urllib.parse import unquote, urlsplit

import aiosmtplib

from systems.outbound.destination import ascii_host
from systems.outbound.resolver import is_address

_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}
# From RFC 5321, section 4.5.3.2. A client that gives up on the confirmation sends a second copy.
_COMMAND_SECONDS = 300
_CONFIRMATION_SECONDS = 600


class NotSent(Exception):
    """The message was not taken. The text is safe to log and to show."""

    def __init__(self, text: str, *, lasting: bool = False) -> None:
        super().__init__(text)
        # Trying again soon would get the same refusal.
        self.lasting = lasting


def _always() -> None:
    pass


class Mailer(Protocol):
    async def send(self, message: EmailMessage, last_check: Callable[[], None] = _always) -> None:
        """`last_check` runs just before the point of no return, and may raise NotSent."""


@dataclass(frozen=True)
class Smtp:
    scheme: str
    host: str
    port: int
    username: str | None
    password: str | None = field(repr=False)
    # The name in the greeting. Without one, it is the address that this end connects from.
    helo: str | None = None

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

    async def send(self, message: EmailMessage, last_check: Callable[[], None] = _always) -> None:
        sender, recipient = parseaddr(message["From"])[1], parseaddr(message["To"])[1]
        async with self.session() as client:
            async with self._explained(f"the sender {sender}", "Check INORDER_MAIL_FROM"):
                await client.mail(sender)
            async with self._explained(f"the address {recipient}"):
                await client.rcpt(recipient)
            last_check()
            async with self._explained("the message"):
                await client.data(message.as_bytes(), timeout=_CONFIRMATION_SECONDS)

    @asynccontextmanager
    async def session(self) -> AsyncIterator[aiosmtplib.SMTP]:
        """A connection that has greeted the server and logged in."""
        client = aiosmtplib.SMTP(
            hostname=self.host,
            port=self.port,
            local_hostname="localhost",  # Replaced below. Without one, the library asks the DNS.
            timeout=_COMMAND_SECONDS,
            use_tls=self.scheme == "smtps",
            start_tls=False,
        )
        try:
            async with self._explained("the connection"):
                await client.connect()
            client.local_hostname = self.helo or _literal(client.get_transport_info("sockname")[0])
            await self._greet(client)
            if self.scheme == "smtp+starttls":
                async with self._explained("STARTTLS"):
                    await client.starttls()
                await self._greet(client)
            if self.username:
                async with self._explained("the login", "Check INORDER_SMTP_URL"):
                    await client.login(self.username, self.password or "")
            yield client
            # The server has the email by now, so a bad goodbye must not send it again.
            with suppress(aiosmtplib.SMTPException, OSError):
                await client.quit(timeout=1)
        finally:
            client.close()

    async def _greet(self, client: aiosmtplib.SMTP) -> None:
        fix = "Set INORDER_SMTP_HELO to a name that it accepts"
        async with self._explained(f"the name {client.local_hostname} in the greeting", fix):
            try:
                await client.ehlo()
            except aiosmtplib.SMTPHeloError as error:
                if error.code not in (500, 502):  # These mean that it knows only HELO.
                    raise
                await client.helo()

    @asynccontextmanager
    async def _explained(self, what: str, fix: str = "") -> AsyncIterator[None]:
        try:
            yield
        except aiosmtplib.SMTPResponseException as error:
            reply = self._clean(f"{error.code} {error.message}").rstrip(".")
            if error.code >= 500:
                text = f"The mail server refused {what}: {reply}" + (fix and f". {fix}")
                raise NotSent(text, lasting=True) from None
            raise NotSent(f"The mail server could not take {what} just now: {reply}") from None
        except (aiosmtplib.SMTPException, OSError) as error:
            raise NotSent(self._describe(error, what)) from None

    def _describe(self, error: Exception, what: str) -> str:
        cause = error.__cause__ or error
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"The mail server's TLS certificate was refused: {cause.verify_message}"
        if isinstance(error, TimeoutError):
            return f"The mail server did not reply to {what} in time"
        if isinstance(error, aiosmtplib.SMTPServerDisconnected):
            return f"The mail server closed the connection at {what}"
        return f"The mail server could not be used: {self._clean(str(error))}"

    def _clean(self, text: str) -> str:
        text = text.replace(self.password, "[hidden]") if self.password else text
        return "".join(filter(str.isprintable, " ".join(text.split())))[:300]


def greeting_name(public_url: str | None) -> str | None:
    """Servers want a full name or an address literal. `localhost` and the like are neither."""
    host = (urlsplit(public_url or "").hostname or "").rstrip(".")
    return ascii_host(host) if "." in host and not is_address(host) else None


def _literal(address: str) -> str:
    return f"[IPv6:{address.partition('%')[0]}]" if ":" in address else f"[{address}]"


@dataclass(frozen=True)
class Folder:
    path: Path

    async def send(self, message: EmailMessage, last_check: Callable[[], None] = _always) -> None:
        last_check()
        name = message["Message-ID"].strip("<>").partition("@")[0]
        try:
            self.path.mkdir(parents=True, exist_ok=True, mode=0o700)
            partial = self.path / f"{name}.tmp"
            partial.write_bytes(message.as_bytes())
            partial.rename(self.path / f"{name}.eml")
        except OSError as error:
            raise NotSent(f"The email could not be written: {error.strerror}") from None

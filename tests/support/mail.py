"""A real SMTP server on loopback."""

import asyncio
import email
import email.policy

from aiosmtpd.smtp import SMTP

from tests.support.waiting import until


class MailServer:
    """While `refusing` is set, it replies to each message with that line.

    `unknown` holds the addresses that it refuses. `slow` maps an address to an event: a message to
    that address is taken, but confirmed only once the event is set.
    """

    def __init__(self, *, tls=None, **smtp_options):
        self.messages = []
        self.refusing = None
        self.refused = 0
        self.unknown = set()
        self.slow = {}
        self._tls = tls
        self._options = smtp_options

    async def __aenter__(self):
        self._server = await asyncio.get_running_loop().create_server(
            lambda: SMTP(self, hostname="localhost", **self._options), "127.0.0.1", 0, ssl=self._tls
        )
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"smtp://127.0.0.1:{self.port}"
        return self

    async def __aexit__(self, *_):
        self._server.close()

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        if address in self.unknown:
            self.refused += 1
            return "550 5.1.1 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, session, envelope):
        if self.refusing:
            self.refused += 1
            return self.refusing
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        message.recipients = envelope.rcpt_tos
        message.greeting = session.host_name
        self.messages.append(message)
        if confirm := self.slow.get(envelope.rcpt_tos[0]):
            await confirm.wait()
        return "250 OK"

    def to(self, address):
        return [message for message in self.messages if message.recipients == [address]]

    async def wait_for(self, count):
        await until(lambda: len(self.messages) >= count, f"{count} emails")
        return self.messages


def text_of(message, kind="plain"):
    return message.get_body((kind,)).get_content()

"""The demo's receiver and mail server. Both are real, and listen on loopback."""

import asyncio
import email
import email.policy
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from email.message import EmailMessage, Message

import msgspec
from aiohttp import web
from aiosmtpd.smtp import SMTP, Envelope

from inorder.cli.listen.receiver import signature_fault
from streams.events import Event

HOST = "127.0.0.1"


class Receiver:
    """An application that checks signatures, and returns 503 while it is down."""

    def __init__(self) -> None:
        self.url = ""
        self.secret = ""
        self.down = False
        self.on_request: Callable[[Event, int, int], None] = lambda event, attempt, status: None

    async def handle(self, request: web.Request) -> web.Response:
        body, headers = await request.read(), Message()
        for name, value in request.headers.items():
            headers[name] = value
        if problem := signature_fault(self.secret, headers, body):
            return web.Response(status=401, text=problem)
        status, text = (503, "Down for maintenance") if self.down else (200, "OK")
        event = msgspec.json.decode(body, type=Event)
        self.on_request(event, int(request.headers["inorder-attempt"]), status)
        return web.Response(status=status, text=text)


@asynccontextmanager
async def running_receiver() -> AsyncIterator[Receiver]:
    receiver, app = Receiver(), web.Application(client_max_size=32 << 20)
    app.router.add_post("/story", receiver.handle)
    # For visitors to the console, who may change a webhook's secret, profile or batching.
    app.router.add_post("/ok", _accept)
    app.router.add_post("/down", _refuse)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, HOST, 0).start()
        receiver.url = f"http://{HOST}:{runner.addresses[0][1]}"
        yield receiver
    finally:
        await runner.cleanup()


async def _accept(request: web.Request) -> web.Response:
    await request.read()
    return web.Response(text="OK")


async def _refuse(request: web.Request) -> web.Response:
    await request.read()
    return web.Response(status=503, text="This endpoint has moved. Use /ok in place of /down.")


class Mailbox:
    def __init__(self) -> None:
        self.url = ""
        self.messages: asyncio.Queue[EmailMessage] = asyncio.Queue()

    async def handle_DATA(self, _server: SMTP, _session: object, envelope: Envelope) -> str:
        content = envelope.original_content or b""
        self.messages.put_nowait(email.message_from_bytes(content, policy=email.policy.default))
        return "250 OK"


@asynccontextmanager
async def running_mailbox() -> AsyncIterator[Mailbox]:
    mailbox = Mailbox()
    server = await asyncio.get_running_loop().create_server(
        lambda: SMTP(mailbox, hostname="localhost"), HOST, 0
    )
    try:
        mailbox.url = f"smtp://{HOST}:{server.sockets[0].getsockname()[1]}"
        yield mailbox
    finally:
        server.close()

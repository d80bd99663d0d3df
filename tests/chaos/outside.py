"""The world that Inorder talks to: receivers and a mail server, which record and can misbehave."""

import asyncio
import time
from contextlib import asynccontextmanager
from sys import intern

import msgspec
from aiohttp import web

from tests.chaos.history import Email, Event, Fault, Request
from tests.support.mail import MailServer, text_of

TIMEOUT_SECONDS = 2


class _Envelope(msgspec.Struct):
    tenant: str
    id: str
    stream: str
    type: str
    data: msgspec.Raw
    sequence: int
    position: int
    key: str | None = None
    lane: int | None = None

    def event(self):
        """Names are interned, because a long run keeps millions of events."""
        names = intern(self.stream), intern(self.type), self.key and intern(self.key)
        numbers = self.sequence, self.position
        return Event(intern(self.tenant), self.id, *names, bytes(self.data), *numbers)


class _Batch(msgspec.Struct):
    events: list[_Envelope]


class _Page(msgspec.Struct):
    data: list[_Envelope]
    next: int


def decode_page(body):
    """Returns the events of a response to `GET /api/events`, and its `next`."""
    page = msgspec.json.decode(body, type=_Page)
    return [envelope.event() for envelope in page.data], page.next


class Receivers:
    """One server for every webhook. `trouble` maps a webhook's id to the way in which it fails."""

    def __init__(self, history):
        self._history = history
        self.webhooks = {}  # From a path to an id.
        self.trouble = {}

    @property
    def ids(self):
        return list(self.webhooks.values())

    @asynccontextmanager
    async def serving(self):
        server = web.Server(self._handle, access_log=None, handler_cancellation=True)
        runner = web.ServerRunner(server, shutdown_timeout=0.01)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0, backlog=1024).start()
        self.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
        watch = asyncio.create_task(self._note_stalls())
        try:
            yield self
        finally:
            watch.cancel()
            await runner.cleanup()

    async def _handle(self, http):
        request = self._read(http, await http.content.read())
        self._history.requests.append(request)
        trouble = self.trouble.get(request.webhook)
        # Every third lane is spared, so that lanes get far ahead of one that is blocked.
        try:
            return await self._respond(http, request, None if request.lane % 3 == 2 else trouble)
        finally:
            request.responded = time.time()

    async def _respond(self, http, request, trouble):
        if trouble is None:
            # Some take a while, so that most faults strike requests that are under way.
            if request.first % 5 == 0:
                await asyncio.sleep(0.025)
            return web.Response()
        request.outcome = "rejected" if trouble == "reject" else "failed"
        if trouble == "hang":
            await asyncio.Event().wait()  # Until the worker gives up and closes.
        if trouble == "reset" and http.transport:
            http.transport.abort()
        return web.Response(status=400 if trouble == "reject" else 503)

    def _read(self, http, body):
        if body.startswith(b'{"events"'):
            envelopes = msgspec.json.decode(body, type=_Batch).events
        else:
            envelopes = [msgspec.json.decode(body, type=_Envelope)]
        headers = http.headers
        lane = int(headers["inorder-lane"]) if "inorder-lane" in headers else None
        previous = ["inorder-previous-position", "inorder-lane-previous-position"]
        wanted, unwanted = previous if lane is None else reversed(previous)
        if unwanted in headers or any(envelope.lane != lane for envelope in envelopes):
            self._history.surprises.append(f"The lane is not given consistently: {headers}")
        return Request(
            self.webhooks[http.path],
            [envelope.event() for envelope in envelopes],
            attempt=int(headers["inorder-attempt"]),
            previous=int(headers.get(wanted, -1)),
            signed=int(headers["webhook-timestamp"]),
            at=time.time(),
            lane=lane or 0,
        )

    async def _note_stalls(self):
        """A busy machine can make this process respond too late, which is a receiver's failure."""
        while True:
            began = time.time()
            await asyncio.sleep(0.05)
            if time.time() - began > TIMEOUT_SECONDS / 3:
                self._history.stalls.append(Fault("stall", "receiver", began, time.time()))


class Mail(MailServer):
    """While `down`, it drops every connection at the greeting."""

    def __init__(self, history):
        super().__init__()
        self._history = history
        self.down = False

    async def handle_EHLO(self, server, session, _envelope, hostname, responses):
        if self.down:
            server.transport.abort()
        session.host_name = hostname
        return responses

    async def handle_DATA(self, *arguments):
        reply = await super().handle_DATA(*arguments)
        message = self.messages.pop()
        email = Email(str(message["Message-ID"]), text_of(message), time.time())
        self._history.emails.append(email)
        return reply

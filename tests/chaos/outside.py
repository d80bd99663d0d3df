"""The world that Inorder talks to: receivers and a mail server, which record and can misbehave."""

import asyncio
import time
from contextlib import asynccontextmanager

import msgspec
from aiohttp import web

from tests.chaos.history import Email, Event, Fault, Request
from tests.support.mail import MailServer, text_of

TIMEOUT_SECONDS = 2


class Envelope(msgspec.Struct):
    id: str
    stream: str
    type: str
    data: msgspec.Raw
    sequence: int
    position: int

    def event(self):
        return Event(
            self.id, self.stream, self.type, bytes(self.data), self.sequence, self.position
        )


class _Batch(msgspec.Struct):
    events: list[Envelope]


class Receivers:
    """One server for every webhook. `trouble` maps a webhook's id to the way in which it fails."""

    def __init__(self, history):
        self._history = history
        self.webhooks = {}  # From a path to an id.
        self.trouble = {}
        self._events = {}  # One copy of each, however many webhooks get it.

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
        try:
            return await self._answer(http, request, self.trouble.get(request.webhook))
        finally:
            request.answered = time.time()

    async def _answer(self, http, request, trouble):
        if trouble is None:
            # Some take a while, so that most faults strike requests under way.
            if request.first % 5 == 0:
                await asyncio.sleep(0.025)
            return web.Response()
        request.answer = "rejected" if trouble == "reject" else "failed"
        if trouble == "hang":
            await asyncio.Event().wait()  # Until the worker gives up and closes.
        if trouble == "reset" and http.transport:
            http.transport.abort()
        return web.Response(status=400 if trouble == "reject" else 503)

    def _read(self, http, body):
        if body.startswith(b'{"events"'):
            envelopes = msgspec.json.decode(body, type=_Batch).events
        else:
            envelopes = [msgspec.json.decode(body, type=Envelope)]
        return Request(
            self.webhooks[http.path],
            [self._events.setdefault(event, event) for event in map(Envelope.event, envelopes)],
            attempt=int(http.headers["inorder-attempt"]),
            previous=int(http.headers["inorder-previous-position"]),
            signed=int(http.headers["webhook-timestamp"]),
            at=time.time(),
        )

    async def _note_stalls(self):
        """On a busy machine this process may be too slow to answer, which is a receiver's fault."""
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
        answer = await super().handle_DATA(*arguments)
        message = self.messages.pop()
        self._history.emails.append(Email(message["Message-ID"], text_of(message), time.time()))
        return answer

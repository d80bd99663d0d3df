import asyncio
from contextlib import asynccontextmanager
from ipaddress import ip_network

import pytest
import uvloop

from systems.outbound.destination import wire_url
from systems.outbound.endpoint import Endpoint
from systems.outbound.guard import Guard
from systems.outbound.sender import Sender
from systems.outbound.stalls import Stalls


class NeverStalled(Stalls):
    def total(self):
        return 0


@pytest.fixture
def sending():
    """`async with sending(**options) as post` gives a function that posts through a new sender."""

    @asynccontextmanager
    async def sending(**options):
        sender = Sender(Guard([ip_network("127.0.0.0/8")]), NeverStalled(), **options)

        def post(url, body=b"{}", seconds=30, tls=None):
            return sender.post(Endpoint(wire_url(url), {}, tls), dict, body, seconds)

        post.sender = sender
        try:
            yield post
        finally:
            await sender.close()

    return sending


@pytest.fixture(params=[asyncio.new_event_loop, uvloop.new_event_loop], ids=["asyncio", "uvloop"])
def run(request):
    """Runs a coroutine on each of the two event loops."""
    with asyncio.Runner(loop_factory=request.param) as runner:
        yield runner.run

"""The corners of HTTP/1.1 that a client has to get right, on both event loops."""

import asyncio

import aiohttp
import pytest
import uvloop
from yarl import URL

from systems.outbound.exchange import Endpoint, exchange
from tests.support.raw_server import OK, raw_server
from tests.support.waiting import until

# More than the kernel's buffers take.
LARGE = b"x" * (48 << 20)


@pytest.fixture(params=[asyncio.new_event_loop, uvloop.new_event_loop], ids=["asyncio", "uvloop"])
def against(request):
    """`against(talk, client)` gives `client` a function that posts to the server `talk`."""

    async def both(talk, client):
        async with raw_server(talk) as url, aiohttp.TCPConnector() as connector:

            async def post(body=b"{}", seconds=30):
                message, start = await exchange(
                    connector, Endpoint(URL(url), {}), {}, body, seconds
                )
                return message.code, start

            return await client(post)

    with asyncio.Runner(loop_factory=request.param) as runner:
        yield lambda talk, client: runner.run(both(talk, client))


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Notifier\r\n\r\n" + OK, (200, b"")),
        (b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n", (101, b"")),
        (b"HTTP/1.0 200 OK\r\n\r\nuntil the end", (200, b"until the end")),
        (b"HTTP/1.1 204 No Content\r\n\r\n", (204, b"")),
        (
            b"HTTP/1.1 200 OK\r\nX: " + b"y" * 60_000 + b"\r\nContent-Length: 1\r\n\r\nz",
            (200, b"z"),
        ),
    ],
    ids=["interim", "upgrade", "no length", "no content", "long header"],
)
def test_the_final_answer_is_found(against, answer, expected):
    async def talk(read_request, writer):
        await read_request()
        writer.write(answer)

    assert against(talk, lambda post: post()) == expected


def test_a_connection_is_used_again_unless_it_spoke_while_idle(against):
    connections = []

    async def talk(read_request, writer):
        connections.append(writer)
        while await read_request():
            writer.write(OK)

    async def client(post):
        for _ in range(3):
            assert await post() == (200, b"")
        [connection] = connections
        connection.write(OK)
        # Loopback has delivered it. It is read by the time that a new connection has been served.
        async with raw_server(talk) as url, aiohttp.ClientSession() as session:
            await session.post(url, data=b"{}")
        with pytest.raises(aiohttp.ServerDisconnectedError):
            await post()

    against(talk, client)


def test_a_receiver_that_answers_first_still_gets_the_whole_body(against):
    requests = []

    async def talk(read_request, writer):
        async def answer():
            writer.write(OK)

        requests.append(await read_request(answer))

    async def client(post):
        assert await post(LARGE) == (200, b"")
        [request] = await until(lambda: requests, "the body")
        return request.endswith(LARGE)

    assert against(talk, client)


@pytest.mark.parametrize("answer", [b"", OK], ids=["silent", "answers"])
def test_a_body_that_nobody_reads_is_dropped_at_the_deadline(against, answer):
    given_up, outcomes = asyncio.Event(), []

    async def talk(read_request, writer):
        async def stall():
            writer.write(answer)
            await given_up.wait()

        outcomes.extend(await asyncio.gather(read_request(stall), return_exceptions=True))

    async def client(post):
        [result] = await asyncio.gather(post(LARGE, seconds=2), return_exceptions=True)
        given_up.set()
        await until(lambda: outcomes, "the server to read on")
        return result

    result = against(talk, client)
    assert result == (200, b"") if answer else isinstance(result, TimeoutError)
    assert isinstance(outcomes[0], EOFError | ConnectionError), "the rest must not arrive late"

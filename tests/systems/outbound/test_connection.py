"""The corners of HTTP/1.1, on both event loops, with and without TLS."""

import asyncio
import tracemalloc
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from systems.outbound import connection
from systems.outbound.faults import Disconnected
from systems.outbound.response_reader import ResponseReader
from systems.outbound.tls import TlsSettings
from tests.support.raw_server import OK, raw_server
from tests.support.tls import Authority
from tests.support.waiting import until

# More than the kernel's buffers take.
LARGE = b"x" * (24 << 20)
HEAD = b"HTTP/1.1 200 OK\r\n"
CHUNKED = HEAD + b"Transfer-Encoding: chunked\r\n\r\n"
# The response, and the excerpt of it.
CLEAN = {
    "length": (HEAD + b"content-length: 2\r\n\r\nok", "ok"),
    "no content": (b"HTTP/1.1 204 No Content\r\n\r\n", None),
    "interim": (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\n\r\n" + OK, None),
    "chunks": (CHUNKED + b"1;a=b\r\no\r\n1\r\nk\r\n0\r\nTrailer: x\r\n\r\n", "ok"),
    "bare line feeds": (b"HTTP/1.1 200\nContent-Length: 2\n\nok", "ok"),
    "odd headers": (
        HEAD + b"no colon\r\n folded\r\nA b: \0\xff\r\nContent-Length: 0\r\n\r\n",
        None,
    ),
    "long header": (HEAD + b"X: " + b"y" * 60_000 + b"\r\nContent-Length: 1\r\n\r\nz", "z"),
}
DOUBTFUL = {
    "204 with a body": b'HTTP/1.1 204 No Content\r\ncontent-length: 11\r\n\r\n{"ok":true}',
    "length in characters": HEAD + 'content-length: 18\r\n\r\n{"message":"Reçu"}'.encode(),
    "length too long": HEAD + b"Content-Length: 9\r\n\r\nok",
    "two lengths": HEAD + b"Content-Length: 2\r\nContent-Length: 3\r\n\r\nok!",
    "length and chunks": HEAD + b"Content-Length: 5\r\n" + CHUNKED[len(HEAD) :] + b"0\r\n\r\n",
    "nonsense length": HEAD + b"Content-Length: -1\r\n\r\nok",
    "no length": HEAD + b"\r\nok",
    "not chunks": CHUNKED + b"plain text\r\n",
    "wrong chunk size": CHUNKED + b"1\r\nok\r\n0\r\n\r\n",
    "no blank line": HEAD + b"Content-Length: 0\r\n",
    "endless header": HEAD + b"X: " + b"y" * 200_000,
    "HTTP/1.0": b"HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n",
    "close": HEAD + b"Connection: Close\r\nContent-Length: 0\r\n\r\n",
    "two responses": OK + b"HTTP/1.1 500 Oops\r\nContent-Length: 0\r\n\r\n",
}


@pytest.fixture(params=["plain", "tls"])
def against(request, run, sending, tmp_path):
    """`against(talk, client)` gives `client` a function that posts to the server `talk`."""
    context = tls = None
    if request.param == "tls":
        authority = Authority()
        context, tls = authority.server_context(tmp_path), TlsSettings(authority.pem)

    async def both(talk, client):
        async with raw_server(talk, context) as url, sending() as post:
            return await client(partial(post, url, tls=tls))

    return lambda talk, client: run(both(talk, client))


def echoing(responses, connections):
    """Responds with the entry of `responses` that the request's body names."""

    async def talk(read_request, writer):
        connections.append(names := [])
        while request := await read_request():
            names.append(request.partition(b"\r\n\r\n")[2].decode())
            writer.write(responses.get(names[-1], OK))

    return talk


def test_a_clean_response_keeps_the_connection(against):
    async def client(post):
        for name, (_, excerpt) in CLEAN.items():
            response = await post(name.encode())
            assert (response.accepted, response.excerpt) == (True, excerpt), name

    connections = []
    against(echoing({name: each[0] for name, each in CLEAN.items()}, connections), client)
    assert connections == [list(CLEAN)]


def test_a_2xx_decides_and_a_connection_in_doubt_is_closed(against, monkeypatch):
    monkeypatch.setattr(connection, "_HEAD_SECONDS", 0.01)
    monkeypatch.setattr(connection, "_BODY_SECONDS", 0.01)

    async def client(post):
        for name in DOUBTFUL:
            assert (await post(name.encode())).accepted, name

    connections = []
    against(echoing(DOUBTFUL, connections), client)
    assert connections == [[name] for name in DOUBTFUL]


@pytest.mark.parametrize("then", [OK, b""], ids=["responds", "closes"])
def test_surplus_bytes_that_arrive_late_do_not_fail_the_next_request(against, then):
    handled = []

    async def talk(read_request, writer):
        handled.append(await read_request())
        writer.write(HEAD + b"Content-Length: 1\r\n\r\n{")
        request = await read_request()
        writer.write(b"}" + then)
        handled.extend([request] if then else [])

    async def client(post):
        assert [(await post()).status for _ in range(3)] == [200] * 3

    against(talk, client)
    assert len(handled) == 3


def test_what_a_receiver_says_while_idle_is_not_taken_for_a_response(against):
    writers, ended = [], []

    async def talk(read_request, writer):
        writers.append(writer)
        try:
            while await read_request():
                writer.write(OK)
        finally:
            ended.append(writer)

    async def client(post):
        await post()
        writers[0].write(b"HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\n\r\n")
        await until(lambda: ended, "the connection to be closed")
        assert (await post()).status == 200

    against(talk, client)


def test_a_receiver_that_responds_first_still_gets_the_whole_body(against):
    requests = []

    async def talk(read_request, writer):
        async def respond():
            writer.write(OK)

        requests.append(await read_request(respond))

    async def client(post):
        assert (await post(LARGE)).accepted
        [request] = await until(lambda: requests, "the body")
        return request.endswith(LARGE)

    assert against(talk, client)


def test_a_refusal_is_read_although_the_receiver_hangs_up_on_the_body(against):
    async def talk(read_request, writer):
        async def refuse():
            writer.write(b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")
            writer.transport.abort()

        await read_request(refuse)

    assert against(talk, lambda post: post(LARGE)).status == 413


@pytest.mark.parametrize("response", [b"", OK], ids=["silent", "responds"])
def test_a_body_that_nobody_reads_is_not_copied_and_is_dropped_at_the_deadline(against, response):
    given_up, outcomes = asyncio.Event(), []

    async def talk(read_request, writer):
        async def stall():
            writer.write(response)
            await given_up.wait()

        outcomes.extend(await asyncio.gather(read_request(stall), return_exceptions=True))

    async def client(post):
        tracemalloc.start()
        result = await post(LARGE, seconds=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        given_up.set()
        await until(lambda: outcomes, "the server to read on")
        return result, peak

    result, peak = against(talk, client)
    assert result.error == (None if response else "Timed out after 1 seconds")
    assert peak < len(LARGE) / 6
    assert isinstance(outcomes[0], EOFError | OSError), "the rest must not arrive late"


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.data())
def test_the_status_survives_any_split_and_anything_after_it(data):
    pieces = [b"\r\n", b"\n", b"content-length:", b"transfer-encoding: chunked", b"0", b"5", OK]
    rest = b"".join(data.draw(st.lists(st.sampled_from(pieces) | st.binary(max_size=4))))
    whole = b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 202 Accepted\r\n" + rest
    cuts = sorted(data.draw(st.lists(st.integers(0, len(whole)), max_size=6)))
    reader = ResponseReader(1024, reused=data.draw(st.booleans()))
    for start, end in zip([0, *cuts], [*cuts, len(whole)], strict=True):
        reader.feed(whole[start:end])
    assert reader.status == 202


@pytest.mark.parametrize("text", [b"SSH-2.0", b"HTTP/1.1 2000 OK\r\n", b"<html>" + OK])
def test_another_protocol_is_not_taken_for_http(text):
    with pytest.raises(Disconnected, match="not valid HTTP"):
        ResponseReader(1024, reused=False).feed(text)

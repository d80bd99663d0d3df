"""The HTTP client, against receivers that misbehave."""

import asyncio
import base64
import gzip
import re
from datetime import UTC, datetime

import pytest
from aiohttp import web

from systems.delivery.retry import wait_before_retry
from systems.model.policy import Retry
from systems.outbound.sender import Response
from tests.support.nodes import free_port
from tests.support.raw_server import OK, raw_server
from tests.support.tls import server_context


async def failure_at(api, url, **fields):
    system = await api.system(url, **fields)
    await api.publish()
    return (await system.halted())["failure"]


async def test_a_redirect_is_a_failure_and_is_not_followed(api, receiver):
    receiver.respond = lambda d: (
        web.Response(status=302, headers={"Location": "/ok"}) if d.path == "/" else 200
    )
    failure = await failure_at(api, receiver.url)
    assert "redirects are not followed" in failure["error"]
    assert [d.path for d in receiver.requests] == ["/"]


async def test_the_path_and_query_are_sent_as_typed(api, receiver):
    typed = "/a%2Fb/%7Ex/../y?q=%2f%7E+&r=%zz"
    await api.system(f"{receiver.url}{typed} é#fragment")
    await api.publish()
    assert (await receiver.wait_for(1))[0].path == typed + "%20%C3%A9"


async def test_credentials_and_custom_headers_are_sent_and_can_be_changed(api, receiver):
    async def next_headers():
        count = len(receiver.requests)
        await api.publish()
        return (await receiver.wait_for(count + 1))[-1].headers

    def basic(text):
        return "Basic " + base64.b64encode(text.encode()).decode()

    url = receiver.url.replace("//", "//ada%40x:p€ss%2F:@")
    system = await api.system(url, webhook={"headers": {"X-Team": "blue", "user-agent": "mine"}})
    headers = await next_headers()
    assert headers["authorization"] == basic("ada@x:p€ss/:")
    assert (headers["x-team"], headers["user-agent"]) == ("blue", "mine")
    assert (headers["host"], headers["accept"]) == (f"127.0.0.1:{receiver.port}", "*/*")

    await api.patch(system.webhook_path(), {"url": receiver.url, "description": "The same URL"})
    assert (await next_headers())["authorization"] == basic("ada@x:p€ss/:")
    await api.patch(system.webhook_path(), {"url": f"{receiver.url}/elsewhere", "headers": None})
    assert not {"authorization", "x-team"} & set(await next_headers())
    await api.patch(system.webhook_path(), {"basicAuth": {"username": "bo", "password": "€"}})
    assert (await next_headers())["authorization"] == basic("bo:€")


async def test_a_cookie_is_never_sent_back(api, receiver):
    receiver.respond = lambda _: web.Response(headers={"Set-Cookie": "session=1; Path=/"})
    await api.system(f"http://localhost:{receiver.port}")
    await api.publish(count=2)
    assert [d.headers.get("cookie") for d in await receiver.wait_for(2)] == [None, None]


@pytest.mark.parametrize(
    ("head", "body", "endless"),
    [
        (b"Content-Length: 99999999999", b"x" * 65536, True),
        (b"Transfer-Encoding: chunked", b"1\r\nx\r\n", False),
        (
            b"Content-Length: 4\r\nContent-Type: text/plain; charset=nonsense",
            b"\x00\xff\xfe\x00",
            False,
        ),
        (b"Content-Length: 8\r\nContent-Encoding: gzip", b"not gzip", False),
        (b"Content-Encoding: gzip", gzip.compress(b"\0" * (8 << 20)), False),
    ],
    ids=["endless", "unfinished", "binary", "corrupt", "bomb"],
)
async def test_a_200_is_accepted_whatever_its_body(api, head, body, endless):
    async def talk(read_request, writer):
        await read_request()
        writer.write(b"HTTP/1.1 200 OK\r\n" + head + b"\r\n\r\n" + body)
        while endless:
            writer.write(body)
            await writer.drain()
            await asyncio.sleep(0)
        await read_request()

    async with raw_server(talk) as url:
        system = await api.system(url)
        await api.publish()
        await system.caught_up()
    [attempt] = await system.listed("attempts")
    assert attempt["outcome"] == "accepted"
    assert 0 < len(attempt["response"]) <= 1024


@pytest.mark.parametrize(
    ("status", "error"),
    [
        (b"100", "Timed out after 0.8 seconds"),
        (b"200", None),
        (b"503", "HTTP 503 Service Unavailable"),
    ],
)
async def test_one_deadline_ends_headers_that_trickle(sending, status, error):
    async def talk(read_request, writer):
        await read_request()
        writer.write(b"HTTP/1.1 %b Text\r\nX-Slow: " % status)
        while True:
            writer.write(b"x")
            await writer.drain()
            await asyncio.sleep(0.02)

    async with raw_server(talk) as url, sending() as post:
        assert (await post(url, seconds=0.8)).error == error


async def test_a_closed_idle_connection_is_replaced_and_spends_no_retry(api):
    handled, lost = [], []

    async def talk(read_request, writer):
        handled.append(await read_request())
        writer.write(OK)
        # It closes as the next request arrives, which no client can foresee.
        lost.append(await read_request())

    async with raw_server(talk) as url:
        system = await api.system(url, webhook={"profile": "signward"})
        await api.publish(count=4)
        await system.caught_up()
    assert [b"inorder-attempt: 1\r\n" in request for request in handled] == [True] * 4
    assert [a["outcome"] for a in await system.listed("attempts")] == ["accepted"] * 4
    ids = {re.search(rb"Delivery-Id: (.*)", request)[1] for request in handled + lost}
    assert len(ids) == 7, "each request on the wire has an id of its own"


async def test_network_failures_are_retried_and_named_without_the_url(api, tmp_path):
    requests = []

    async def hang_up(read_request, _):
        requests.append(await read_request())

    async def speak_ssh(read_request, writer):
        await read_request()
        writer.write(b"SSH-2.0\r\n\r\n")

    async with (
        raw_server(hang_up) as closing,
        raw_server(speak_ssh) as not_http,
        raw_server(hang_up, server_context(tmp_path)) as self_signed,
    ):
        for url, cause in {
            f"http://127.0.0.1:{free_port()}": "Could not connect: connection refused",
            closing: "closed the connection",
            not_http: "not valid HTTP",
            self_signed: "TLS certificate was refused",
        }.items():
            failure = await failure_at(api, f"{url}/?token=private", retry={"schedule": [0]})
            assert cause in failure["error"] and "private" not in failure["error"]
            assert (failure["status"], failure["attempts"]) == (None, 2)
    assert len(requests) == 2, "a fresh connection that closes is not tried twice"


async def test_https_is_delivered_when_the_certificate_is_trusted(serve, tmp_path, monkeypatch):
    async def talk(read_request, writer):
        await read_request()
        writer.write(OK)

    async with raw_server(talk, server_context(tmp_path)) as url:
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "certificate.pem"))
        api = (await serve()).api
        system = await api.system(url)
        await api.publish()
        assert (await system.caught_up())["lastDelivery"]["position"] == 1


@pytest.mark.parametrize(
    ("header", "least", "most"),
    [
        (None, 10, 11),
        ("120", 120, 120),
        ("1", 10, 11),
        ("-5", 10, 11),
        ("nan", 10, 11),
        ("soon", 10, 11),
        ("9" * 400, 3600, 3600),
        ("Fri, 02 Jan 2026 03:06:05 GMT", 120, 120),
        ("Fri Jan  2 03:06:05 2026", 120, 120),
        ("Thu, 01 Jan 1970 00:00:00 GMT", 10, 11),
        ("Fri, 02 Jan 99999999999 03:06:05 GMT", 10, 11),
    ],
)
def test_retry_after_is_honoured_ignored_or_capped(header, least, most):
    now = datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)
    response = Response(503, "error", retry_after=header)
    assert least <= wait_before_retry(Retry(schedule=[10]), response, 1, now) <= most

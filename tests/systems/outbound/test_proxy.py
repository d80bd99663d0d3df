"""Deliveries through tinyproxy."""

import asyncio
import socket
import subprocess

import pytest

from systems.outbound.dialer import Proxy
from systems.outbound.faults import ProxyFault
from systems.outbound.tls import TlsSettings
from tests.support.nodes import free_port
from tests.support.raw_server import OK, raw_server
from tests.support.tls import Authority
from tests.support.waiting import until


@pytest.fixture
async def tinyproxy(tmp_path):
    """`await tinyproxy(*lines)` starts one. It returns the URL, and a function for its requests."""
    processes = []

    async def start(*lines):
        port, config, log = free_port(), tmp_path / "tinyproxy.conf", tmp_path / "tinyproxy.log"
        common = [f"Port {port}", "Listen 127.0.0.1", "BasicAuth ada secret", f'LogFile "{log}"']
        config.write_text("\n".join([*common, *lines, ""]))
        processes.append(subprocess.Popen(["tinyproxy", "-d", "-c", config]))
        await until(lambda: log.exists() and "Accepting connections" in log.read_text())

        def requests():
            lines = [line for line in log.read_text().splitlines() if "Request (file" in line]
            return [" ".join(line.split()[-3:-1]) for line in lines]

        return f"http://ada:secret@127.0.0.1:{port}", requests

    yield start
    for process in processes:
        process.kill()
        await asyncio.to_thread(process.wait)


@pytest.fixture
def names(monkeypatch):
    """What each name resolves to in this process. The proxy knows only `localhost`."""
    known = {b"localhost": ["127.0.0.1"]}
    real = socket.getaddrinfo

    def look_up(host, *rest, **options):
        if host not in known:
            assert host == "127.0.0.1"
            return real(host, *rest, **options)
        return [(2, 1, 6, "", (address, 0)) for address in known[host]]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return known


async def accept_all(read_request, writer):
    while await read_request():
        writer.write(OK)


async def test_deliveries_go_through_the_proxy(node, receiver, tinyproxy):
    url, requests = await tinyproxy()
    api = await node(proxy_url=url)
    system = await api.system(f"{receiver.url}/a%2Fb")
    await api.publish(count=3)
    await system.caught_up()
    assert receiver.accepted("/a%2Fb") == [1, 2, 3]
    assert requests() == [f"POST {receiver.url}/a%2Fb"] * 3
    assert not any("proxy-authorization" in each.headers for each in receiver.requests)


async def test_https_takes_one_tunnel_by_name(sending, tinyproxy, names, tmp_path):
    (proxy, requests), authority = await tinyproxy(), Authority()
    async with (
        raw_server(accept_all, authority.server_context(tmp_path)) as url,
        sending(proxy=Proxy.from_url(proxy)) as post,
    ):
        url = url.replace("127.0.0.1", "localhost")
        for _ in range(3):
            assert (await post(url, tls=TlsSettings(authority.pem))).accepted
    assert requests() == [f"CONNECT {url.removeprefix('https://')}"]


async def test_http_goes_to_the_address_that_the_guard_saw(sending, tinyproxy, names, receiver):
    proxy, requests = await tinyproxy()
    async with sending(proxy=Proxy.from_url(proxy)) as post:
        assert (await post(f"http://localhost:{receiver.port}")).accepted
    assert requests() == [f"CONNECT 127.0.0.1:{receiver.port}"]
    assert receiver.requests[0].headers["host"] == f"localhost:{receiver.port}"


async def test_a_proxy_that_allows_no_tunnel_forwards_http(sending, tinyproxy, names, receiver):
    proxy, requests = await tinyproxy("ConnectPort 443")
    async with sending(proxy=Proxy.from_url(proxy)) as post:
        assert (await post(f"http://localhost:{receiver.port}")).accepted
        refused = await post(f"https://localhost:{receiver.port}")
    assert f"POST http://localhost:{receiver.port}/" in requests()
    assert refused.error == "The proxy did not connect to the receiver: HTTP 403"


async def test_the_guard_applies_to_the_destination(sending, tinyproxy, names, receiver):
    proxy, requests = await tinyproxy("ConnectPort 443")
    async with sending(proxy=Proxy.from_url(proxy)) as post:
        assert (await post(f"http://[::1]:{receiver.port}")).refused
        names[b"localhost"] = ["::1", "127.0.0.1"]
        assert not (await post(f"http://localhost:{receiver.port}")).accepted
    assert requests() == [f"CONNECT 127.0.0.1:{receiver.port}"]


async def test_a_broken_proxy_is_not_the_receivers_failure(sending, tinyproxy, receiver):
    proxy, _ = await tinyproxy()
    for url, scheme, cause in (
        (proxy.replace("secret", "wrong"), "https", "refused the login"),
        (proxy.replace("secret", "wrong"), "http", "refused the login"),
        (proxy.replace("ada:secret@", ""), "http", "refused the login"),
        (f"http://127.0.0.1:{free_port()}", "http", "is unreachable"),
    ):
        async with sending(proxy=Proxy.from_url(url)) as post:
            with pytest.raises(ProxyFault, match=cause):
                await post(f"{scheme}://127.0.0.1:{receiver.port}")
    async with sending(proxy=Proxy.from_url(proxy)) as post:
        for status in (401, 407):
            receiver.respond = status
            assert (await post(receiver.url)).status == status

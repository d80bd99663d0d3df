"""Slow names and hanging receivers must not use up what the others need."""

import asyncio
import resource
import socket
import threading
from contextlib import suppress

import pytest

from systems.outbound import pool
from systems.outbound.destination import wire_url
from systems.outbound.faults import NoDescriptor, NoResponse, OwnFault
from systems.outbound.pool import Descriptors
from systems.outbound.resolver import Resolver
from tests.support.raw_server import OK, raw_server
from tests.support.waiting import until


@pytest.fixture
def lookups(monkeypatch):
    """Replaces the system's resolver: `slow…` hangs, `gone…` fails, the rest are loopback."""
    asked, ended = [], threading.Event()

    def look_up(host, *_, **__):
        asked.append(host.decode())
        if host.startswith(b"slow"):
            ended.wait()
        if host.startswith((b"slow", b"gone")):
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return [(2, 1, 6, "", ("127.0.0.1", 0))]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    yield asked
    ended.set()


async def test_slow_names_delay_no_other(lookups):
    resolver = Resolver(200)
    slow = [asyncio.create_task(resolver.resolve(f"slow{n % 100}.test")) for n in range(200)]
    await until(lambda: len(lookups) == 100)
    assert [await resolver.resolve("crm.test") for _ in range(2)] == [["127.0.0.1"]] * 2
    with pytest.raises(NoResponse, match=r"The name gone\.test could not be resolved"):
        await resolver.resolve("gone.test")
    assert len(lookups) == 102, "a name is looked up once, however many ask for it"
    for task in slow:
        task.cancel()


async def test_a_lookup_without_descriptors_is_not_the_receivers_failure():
    resolver, limits = Resolver(8), resource.getrlimit(resource.RLIMIT_NOFILE)
    # Using descriptors up would not do: garbage from earlier tests can free one at any moment.
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
    try:
        with pytest.raises(OwnFault, match="too many open files"):
            await resolver.resolve("localhost")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert "127.0.0.1" in await resolver.resolve("localhost")


def test_urls_follow_idna_2008():
    urls = ["http://Straße.example:81/", "http://my_app.straße.example", "http://☃.example"]
    hosts = ["xn--strae-oqa.example", "my_app.xn--strae-oqa.example", "xn--n3h.example"]
    assert [wire_url(url).raw_host for url in urls] == hosts


@pytest.mark.parametrize("limit", [64, 256, 1024, 65536])
def test_the_api_and_the_database_keep_a_reserve(limit, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (limit, limit))
    connections, lookups = Descriptors.of_this_process()
    assert connections > lookups > 0
    assert limit - connections - lookups >= max(limit // 4, min(128, limit // 2))


async def test_an_idle_connection_makes_room(sending):
    async def talk(read_request, writer):
        while await read_request():
            writer.write(OK)

    async with (
        raw_server(talk) as first,
        raw_server(talk) as second,
        sending(descriptors=Descriptors(1, 1)) as post,
    ):
        responses = await asyncio.gather(*(post(url) for url in (first, second) * 5))
    assert all(response.accepted for response in responses)


def test_a_healthy_receiver_is_served_while_others_hang(run, sending, monkeypatch):
    monkeypatch.setattr(pool, "_SLOW_SECONDS", 0.3)
    hanging, ended = set(), []

    async def talk(read_request, writer):
        while (request := await read_request()).startswith(b"POST /ok"):
            writer.write(OK)
        hanging.add(request.split()[1])
        await read_request()

    async def keep_trying(post, url):
        while True:
            with suppress(NoDescriptor):
                return await post(url)

    async def main():
        async with raw_server(talk) as url, sending(descriptors=Descriptors(8, 1)) as post:
            tasks = [asyncio.create_task(keep_trying(post, f"{url}/{n}")) for n in range(24)]
            for task in tasks:
                task.add_done_callback(ended.append)
            await until(lambda: len(hanging) >= 8)
            for n in range(20):
                assert (await keep_trying(post, f"{url}/ok{n % 2}")).accepted
            assert ended == [], "a request that was cut off has not failed"
            assert len(post.sender._pool._open) <= 8
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    run(main())


def test_the_next_address_of_a_name_is_tried(run, sending, monkeypatch):
    def look_up(host, *rest, **options):
        if host != b"two.test":
            return real(host, *rest, **options)
        return [(2, 1, 6, "", (address, 0)) for address in ("127.0.0.2", "127.0.0.1")]

    async def talk(read_request, writer):
        await read_request()
        writer.write(OK)

    async def main():
        async with raw_server(talk) as url, sending() as post:
            return await post(url.replace("127.0.0.1", "two.test"))

    real = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    assert run(main()).accepted

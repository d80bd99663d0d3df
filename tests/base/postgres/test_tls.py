"""TLS to the database. The embedded PostgreSQL has none, so a server in front of it adds it."""

import asyncio
import ssl
from contextlib import suppress
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from base.errors import StartupError
from base.postgres.connecting import reach
from tests.support.tls import server_context

SSL_REQUEST = bytes.fromhex("0000000804d2162f")


@pytest.fixture
async def front(proxy, tmp_path, monkeypatch):
    """Listens on 127.0.0.2, with a certificate for 127.0.0.1."""
    monkeypatch.setenv("HOME", str(tmp_path))
    context, names, encrypted = server_context(tmp_path), [], []
    context.sni_callback = lambda _, name, __: names.append(name)

    async def pipe(reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def serve(reader, writer):
        with suppress(OSError, EOFError):
            first = await reader.readexactly(8)
            if secure := first == SSL_REQUEST:
                writer.write(b"S")
                await writer.start_tls(context)
                first = await reader.readexactly(8)
            encrypted.append(secure)
            from_server, to_server = await asyncio.open_connection("127.0.0.1", proxy.port)
            to_server.write(first)
            await asyncio.gather(pipe(reader, to_server), pipe(from_server, writer))

    async with await asyncio.start_server(serve, "127.0.0.2", 0) as server:
        parts, port = urlsplit(proxy.url), server.sockets[0].getsockname()[1]
        login = parts.netloc.rpartition("@")[0]

        async def connect(host, query):
            url = f"postgresql://{login}@{host}:{port}{parts.path}?hostaddr=127.0.0.2&{query}"
            await reach(url, 30)
            return encrypted[-1]

        root = tmp_path / "certificate.pem"
        yield SimpleNamespace(connect=connect, names=names, context=context, root=root)


async def test_the_name_is_verified_and_announced_while_hostaddr_is_dialled(front):
    assert await front.connect("127.0.0.1", f"sslmode=verify-full&sslrootcert={front.root}")
    with pytest.raises(StartupError, match=r"certificate was refused.*db\.invalid"):
        await front.connect("db.invalid", f"sslmode=verify-full&sslrootcert={front.root}")
    assert await front.connect("db.invalid", f"sslmode=verify-ca&sslrootcert={front.root}")
    assert front.names[-1] == "db.invalid"
    assert await front.connect("db.invalid", "sslmode=require&sslsni=0")
    assert front.names[-1] is None


async def test_the_systems_authorities_imply_verify_full(front, monkeypatch):
    with pytest.raises(StartupError, match="certificate was refused"):
        await front.connect("127.0.0.1", "sslrootcert=system")
    monkeypatch.setenv("SSL_CERT_FILE", str(front.root))
    assert await front.connect("127.0.0.1", "sslrootcert=system")
    with pytest.raises(StartupError, match="certificate was refused"):
        await front.connect("db.invalid", "sslrootcert=system")


async def test_each_mode_encrypts_as_in_libpq(front, proxy, monkeypatch):
    modes = {"": True, "disable": False, "allow": False, "prefer": True, "require": True}
    assert {mode: await front.connect("h", f"sslmode={mode}") for mode in modes} == modes
    await reach(proxy.url.replace("disable", "prefer"), 30)
    monkeypatch.setenv("PGREQUIRESSL", "1")
    with pytest.raises(StartupError, match="does not offer TLS"):
        await reach(proxy.url.partition("?")[0], 30)


async def test_a_client_certificate_is_sent_unless_that_is_disabled(front):
    front.context.verify_mode = ssl.CERT_REQUIRED
    front.context.load_verify_locations(front.root)
    query = f"sslmode=require&sslcert={front.root.with_name('server.pem')}"
    assert await front.connect("h", query)
    with pytest.raises(StartupError, match="Cannot reach"):
        await front.connect("h", f"{query}&sslcertmode=disable")

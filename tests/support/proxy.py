"""A TCP proxy on loopback in front of PostgreSQL, whose connections can be cut or go silent."""

import asyncio
from urllib.parse import parse_qs, unquote, urlsplit


class Proxy:
    """`url` reaches the database through it, unencrypted so that tests can watch for statements.

    `watch(link, data)` sees what a client sends. If it makes the link silent, it returns the part
    that still gets through.
    """

    def __init__(self, database_url):
        self._parts = urlsplit(database_url)
        self.links = set()
        self.watch = None
        self.silent = False

    async def __aenter__(self):
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(lambda: Link(self).client, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        login = "".join(self._parts.netloc.rpartition("@")[:2])
        self.url = f"postgresql://{login}127.0.0.1:{self.port}{self._parts.path}?sslmode=disable"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()

    def cut(self):
        for link in list(self.links):
            link.cut()

    def silence(self):
        """A partition: nothing passes, not even a close, on present and new connections."""
        self.silent = True
        for link in self.links:
            link.silent = True

    def heal(self, *, resume=False):
        """New connections work. The silent ones deliver late with `resume`, or else never."""
        self.silent = False
        for link in list(self.links) if resume else ():
            link.resume()

    async def dial(self, end):
        query = {name: values[0] for name, values in parse_qs(self._parts.query).items()}
        host = query.get("host") or unquote(self._parts.hostname or "localhost")
        port = int(query.get("port") or self._parts.port or 5432)
        loop = asyncio.get_running_loop()
        if host.startswith("/"):
            await loop.create_unix_connection(lambda: end, f"{host}/.s.PGSQL.{port}")
        else:
            await loop.create_connection(lambda: end, host, port)


class Link:
    """One client's connection and its continuation to the server."""

    def __init__(self, proxy):
        self._proxy = proxy
        self.silent = proxy.silent
        self.client, self.server = _End(self), _End(self)

    def cut(self):
        self._proxy.links.discard(self)
        self._dialling.cancel()
        for end in (self.client, self.server):
            if end.transport:
                end.transport.abort()

    def resume(self):
        self.silent = False
        self.relay()

    def opened(self, end):
        if end is self.client:
            self._proxy.links.add(self)
            self._dialling = asyncio.create_task(self._dial())
        self.relay()

    def received(self, end, data):
        if end is self.client and self._proxy.watch and not self.silent:
            passed = self._proxy.watch(self, data)
            if self.silent and self.server.transport:  # `watch` has made these the last bytes.
                self.server.transport.write(passed)
                data = data[len(passed) :]
        end.unsent += data
        self.relay()

    def relay(self):
        if self.silent:
            return
        for source, sink in ((self.client, self.server), (self.server, self.client)):
            if sink.transport and source.unsent:
                sink.transport.write(source.unsent)
                source.unsent = b""
            if sink.transport and source.closed:
                sink.transport.close()
        if self.client.closed and self.server.closed:
            self._proxy.links.discard(self)

    async def _dial(self):
        try:
            await self._proxy.dial(self.server)
        except OSError:
            self.server.connection_lost(None)


class _End(asyncio.Protocol):
    def __init__(self, link):
        self._link = link
        self.transport = None
        self.closed = False
        self.unsent = b""

    def connection_made(self, transport):
        self.transport = transport
        self._link.opened(self)

    def data_received(self, data):
        self._link.received(self, data)

    def connection_lost(self, _):
        self.transport, self.closed = None, True
        self._link.relay()

"""A server on loopback whose every byte a test decides."""

import asyncio
from contextlib import asynccontextmanager, suppress

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"


@asynccontextmanager
async def raw_server(talk, ssl=None):
    """`talk(read_request, writer)` handles one connection. Yields the URL."""

    async def connected(reader, writer):
        async def read_request(after_head=None):
            head = await reader.readuntil(b"\r\n\r\n")
            if after_head:
                await after_head()
            length = int(head.lower().split(b"content-length:")[1].split()[0])
            return head + await reader.readexactly(length)

        with suppress(OSError, EOFError, asyncio.CancelledError):
            await talk(read_request, writer)
        writer.close()

    server = await asyncio.start_server(connected, "127.0.0.1", 0, ssl=ssl)
    yield f"http{'s' if ssl else ''}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    server.close()

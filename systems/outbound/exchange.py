"""One POST and the start of its answer, on aiohttp's connections, writer and parser.

`ClientSession` is left out. It made up about a third of a busy worker's time, and what it adds
(redirects, cookies, proxies, decompression) a delivery must not have. The layer below it may change
in a minor release of aiohttp, so `pyproject.toml` holds that fixed.
"""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from http import HTTPStatus

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.connector import Connection
from aiohttp.http import RawResponseMessage, StreamWriter
from multidict import CIMultiDict
from yarl import URL

# Reading a short body to its end lets the connection be used again.
_MOST_TO_READ = 16384
_BODY_SECONDS = 0.25
_NO_TIMEOUT = aiohttp.ClientTimeout()


class Endpoint:
    """What all requests to one URL have in common."""

    def __init__(self, url: URL, headers: Mapping[str, str]) -> None:
        self._url = url
        self.request_line = f"POST {url.raw_path_qs} HTTP/1.1"
        self.headers = CIMultiDict({"Host": url.host_port_subcomponent or "", **headers})

    @cached_property
    def origin(self) -> aiohttp.ClientRequest:
        """Never sent. It tells the connector where to connect."""
        return aiohttp.ClientRequest("POST", self._url, loop=asyncio.get_running_loop())


async def exchange(
    connector: aiohttp.BaseConnector,
    endpoint: Endpoint,
    headers: Mapping[str, str],
    body: bytes,
    seconds: float,
) -> tuple[RawResponseMessage, bytes]:
    connection, reusable = None, False
    try:
        async with asyncio.timeout(seconds) as deadline:
            connection = await connector.connect(endpoint.origin, [], _NO_TIMEOUT)
            protocol = connection.protocol
            assert protocol is not None
            writer = await _write(protocol, endpoint, headers, body)
            message, content = await _read(protocol)
        # The usual case is spared a timer.
        start = _all_of(content) if content.is_eof() else await _start_of(content)
        if protocol.writing_paused:  # It answered early, and may yet want the rest of the body.
            with suppress(OSError):
                async with asyncio.timeout_at(deadline.when()):
                    await writer.drain()
        reusable = not protocol.writing_paused
        return message, start[:_MOST_TO_READ]
    finally:
        if connection:
            _hand_back(connection, reusable=reusable)


async def _write(
    protocol: ResponseHandler, endpoint: Endpoint, headers: Mapping[str, str], body: bytes
) -> StreamWriter:
    if len(protocol):  # It spoke while it was idle, which must not pass for this answer.
        raise aiohttp.ServerDisconnectedError
    protocol.set_response_params(
        read_until_eof=True, auto_decompress=False, read_bufsize=_MOST_TO_READ, max_field_size=65536
    )
    all_headers = endpoint.headers.copy()
    all_headers.extend(headers)
    all_headers.add("Content-Length", str(len(body)))
    writer = StreamWriter(protocol, asyncio.get_running_loop())
    await writer.write_headers(endpoint.request_line, all_headers)
    # Not drained, because a receiver may answer before it has read the body.
    await writer.write(body, drain=False)
    return writer


async def _read(protocol: ResponseHandler) -> tuple[RawResponseMessage, aiohttp.StreamReader]:
    while True:
        message, content = await protocol.read()
        if not 100 <= message.code < 200 or message.code == HTTPStatus.SWITCHING_PROTOCOLS:
            return message, content


def _all_of(content: aiohttp.StreamReader) -> bytes:
    try:
        return content.read_nowait()
    except Exception:
        return b""


async def _start_of(content: aiohttp.StreamReader) -> bytes:
    """The status has decided. Whatever becomes of the body cannot change that."""
    body = b""
    with suppress(Exception):
        async with asyncio.timeout(_BODY_SECONDS):
            while len(body) < _MOST_TO_READ and (chunk := await content.readany()):
                body += chunk
    return body


def _hand_back(connection: Connection, *, reusable: bool) -> None:
    if reusable:
        connection.release()  # Closes it unless the answer was read to its end.
        return
    # A plain close would keep unsent bytes, and the socket, for as long as nobody reads them.
    if connection.transport:
        connection.transport.abort()
    connection.close()

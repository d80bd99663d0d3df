"""Reads request bodies within limits: for each one, and for all that are in memory together."""

import asyncio
import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from aiohttp import web
from aiohttp.http import HttpProcessingError

from base.errors import Malformed, Overloaded, TooLarge, UnsupportedEncoding, shown
from base.shares import Claim, Shares

MAX_JSON_BYTES = 256 << 10
_READ_SECONDS = 60
_WINDOW_BITS = {"gzip": 31, "x-gzip": 31, "deflate": 15}
_INFLATE_STEP = 1 << 20
_LINE_TYPES = ("application/x-ndjson", "application/ndjson", "application/jsonl")


class Payload(NamedTuple):
    """The body of a publish, not parsed yet."""

    data: bytes
    lines: bool

    @classmethod
    def of(cls, request: web.BaseRequest, data: bytes) -> "Payload":
        return cls(data, request.headers.get("Content-Type", "").lower().startswith(_LINE_TYPES))


class Body:
    """One request's body, which counts against the budget until `release`."""

    def __init__(self, budget: Shares, limit: int, tenant: str) -> None:
        self._budget = budget
        self._claim = Claim(tenant)
        self._limit = limit
        self._chunks: list[bytes] = []
        self._evicted = False

    async def read(self, request: web.BaseRequest) -> bytes:
        if (request.content_length or 0) > self._limit:
            raise self._too_large()
        encoding = request.headers.get("Content-Encoding", "").strip().lower()
        inflater = None if encoding in ("", "identity") else _Inflater(encoding, self._keep)
        content, received = request.content, 0
        try:
            if content.is_eof() and not inflater:  # The usual case needs no timer.
                self._keep(content.read_nowait())
            else:
                self._claim.evict = partial(self._evict, request)
                async with asyncio.timeout(_READ_SECONDS):
                    while chunk := await content.readany():
                        if (received := received + len(chunk)) > self._limit:
                            raise self._too_large()
                        (inflater.feed if inflater else self._keep)(chunk)
                if self._evicted:  # Just as its last bytes arrived.
                    raise _overloaded()
        except (OSError, HttpProcessingError, web.RequestPayloadError):
            raise Malformed(
                f"The body was incomplete after {_READ_SECONDS} seconds. Send it again.",
                code="incomplete_body",
            ) from None
        finally:
            self._claim.evict = None
        if inflater:
            inflater.finish()
        chunks, self._chunks = self._chunks, []
        return b"".join(chunks)

    def release(self) -> None:
        self._budget.release(self._claim)

    def _keep(self, chunk: bytes) -> None:
        if self._claim.amount + len(chunk) > self._limit:
            raise self._too_large()
        if not self._budget.take(self._claim, len(chunk)):
            raise _overloaded()
        self._chunks.append(chunk)

    def _evict(self, request: web.BaseRequest) -> None:
        """Ends an unfinished upload, because another tenant needs the memory."""
        self._chunks.clear()
        self._evicted = True
        request.content.set_exception(_overloaded())

    def _too_large(self) -> TooLarge:
        return TooLarge(
            f"The body is over the limit of {self._limit:,} bytes, counted after decompression. "
            "Send less in one request.",
            code="request_too_large",
        )


def _overloaded() -> Overloaded:
    return Overloaded("Too much is being uploaded at once. Nothing was stored; send it again.")


class _Inflater:
    """Inflates in steps, so that a compression bomb reaches the limit before it fills memory."""

    def __init__(self, encoding: str, keep: Callable[[bytes], None]) -> None:
        if encoding not in _WINDOW_BITS:
            raise UnsupportedEncoding(
                f"Content-Encoding {shown(encoding)} is not supported. Use gzip, deflate or none."
            )
        self._encoding = encoding
        self._keep = keep
        self._stream = zlib.decompressobj(_WINDOW_BITS[encoding])
        self._members = 1

    def feed(self, data: bytes) -> None:
        while data:
            if self._stream.eof:  # Concatenated gzip files count as one.
                self._stream = zlib.decompressobj(_WINDOW_BITS[self._encoding])
                self._members += 1
                if self._members > 10_000:
                    raise self._corrupt("it has too many members")
            try:
                self._keep(self._stream.decompress(data, _INFLATE_STEP))
            except zlib.error as error:
                raise self._corrupt(str(error).rpartition(": ")[2]) from None
            data = self._stream.unused_data if self._stream.eof else self._stream.unconsumed_tail

    def finish(self) -> None:
        if not self._stream.eof:
            raise self._corrupt("it ends early")

    def _corrupt(self, cause: str) -> Malformed:
        return Malformed(
            f"The body is not valid {self._encoding}: {cause}. "
            "Compress it again, or remove Content-Encoding.",
            code="corrupt_encoding",
        )

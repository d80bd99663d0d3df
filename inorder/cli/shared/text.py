"""Reads a file as its editor saved it: any marked Unicode encoding, or the one that is named."""

import codecs
import json
import os
import select
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from base.errors import Invalid, Malformed, TooLarge, shown

STDIN = "-"
_CHUNK_BYTES = 1 << 20
_IDLE_SECONDS = 0.1
_SMALL_FILE_BYTES = 1 << 20
_NOT_TEXT = {b"\x1f\x8b": "compressed", b"PK\x03\x04": "a ZIP archive or a spreadsheet"}


class Source:
    """A file or a pipe. `size` is None if it can be read only once."""

    def __init__(self, descriptor: int, path: str, encoding: str | None) -> None:
        self._descriptor = descriptor
        self._encoding = encoding
        self.name = _name_of(path)
        status = os.fstat(descriptor)
        regular = stat.S_ISREG(status.st_mode)
        self._start = os.lseek(descriptor, 0, os.SEEK_CUR) if regular else 0
        self.size = status.st_size - self._start if regular else None
        self.path = os.path.realpath(path) if regular and path != STDIN else None
        self.bytes_read = 0
        self._idle_at = 0.0

    def chunks(self, on_idle: Callable[[], None] = lambda: None) -> Iterator[bytes]:
        """The text from its start, as UTF-8. `on_idle` is called before waiting on a slow pipe."""
        if self.size is not None:
            os.lseek(self._descriptor, self._start, os.SEEK_SET)
        self.bytes_read = 0
        data = self._read(on_idle)
        while 0 < len(data) < 4 and (more := self._read(on_idle)):
            data += more
        encoding, data = self._detect(data)
        decoder, line = codecs.getincrementaldecoder(encoding)(), 1
        while True:
            try:
                chunk = decoder.decode(data, final=not data).encode()
            except UnicodeDecodeError as error:
                yield (chunk := error.object[: error.start].decode(encoding, "replace").encode())
                raise self._undecodable(line + chunk.count(b"\n"), encoding) from None
            except UnicodeError:
                raise self._undecodable(line, encoding) from None
            yield chunk
            if not data:
                return
            line += chunk.count(b"\n")
            data = self._read(on_idle)

    def whole(self, limit: int) -> bytes:
        text = bytearray()
        for chunk in self.chunks():
            text += chunk
            if len(text) > limit:
                raise TooLarge(f"{self.name} is over the limit of {limit:,} bytes.")
        return bytes(text)

    def _detect(self, start: bytes) -> tuple[str, bytes]:
        """The encoding, and `start` without its byte-order mark. A mark overrides `--encoding`."""
        for magic, kind in _NOT_TEXT.items():
            if start.startswith(magic):
                raise Malformed(f"{self.name} is {kind}, not text. Unpack or export it first.")
        for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8"):
            if start.startswith(mark := "\ufeff".encode(encoding)):
                return encoding, start.removeprefix(mark) or self._read(lambda: None)
        # Without a mark, the zero bytes of the first characters identify UTF-16 and UTF-32.
        guess = json.detect_encoding(start)
        return guess if guess != "utf-8" else self._encoding or guess, start

    def _read(self, on_idle: Callable[[], None]) -> bytes:
        # Timed from the last call, not the last read, or a steady trickle would cause none.
        if not self._ready(max(self._idle_at - time.monotonic(), 0)):
            on_idle()
            self._idle_at = time.monotonic() + _IDLE_SECONDS
        data = b""
        try:
            while more := os.read(self._descriptor, _CHUNK_BYTES - len(data)):
                data += more
                # A terminal says only once that its input has ended.
                if os.isatty(self._descriptor) or not self._ready(0):
                    break
        except OSError as error:
            raise Invalid(f"Cannot read {self.name}: {error.strerror}.") from None
        self.bytes_read += len(data)
        return data

    def _ready(self, seconds: float) -> bool:
        return bool(select.select([self._descriptor], [], [], seconds)[0])

    def _undecodable(self, line: int, encoding: str) -> Malformed:
        return Malformed(
            f"{self.name}, line {line}: This is not {encoding.upper()}. Name the file's encoding "
            "with --encoding, such as --encoding cp1252, or save it as UTF-8.",
            code="unknown_encoding",
        )


@contextmanager
def open_source(path: str, encoding: str | None) -> Iterator[Source]:
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, ValueError):
        raise Invalid(
            f"--encoding {shown(encoding or '')} is not known. Try utf-8, cp1252 or shift_jis."
        ) from None
    try:
        descriptor = os.dup(0) if path == STDIN else os.open(path, os.O_RDONLY)
    except OSError as error:
        raise Invalid(f"Cannot read {_name_of(path)}: {error.strerror}.") from None
    try:
        yield Source(descriptor, path, encoding)
    finally:
        os.close(descriptor)


def read_small_file(path: str) -> str:
    """A certificate, a key or a secret, with Unix line ends and no white space around it."""
    if "\n" in path or "-----BEGIN" in path:  # Not quoted, because it may be a private key.
        raise Invalid("Give the path of the PEM file, not its contents.")
    with open_source(path, None) as source:
        try:
            text = source.whole(_SMALL_FILE_BYTES).decode().replace("\r\n", "\n").strip()
        except Malformed:
            raise Malformed(
                f"{source.name} is not UTF-8 text. If it is a certificate or a key in a binary "
                "format such as DER or PKCS #12, convert it to PEM with `openssl`."
            ) from None
    if not text:
        raise Invalid(f"{source.name} is empty.")
    return text


def _name_of(path: str) -> str:
    return "standard input" if path == STDIN else path

"""The events that every side handles."""

import base64
import os

DATA_BYTES = 1024
STREAMS = [f"stream-{number}" for number in range(8)]
TYPE = "thing.changed"
RARE_TYPE = "thing.rare"
RARE_EVERY = 10_000
# In a loaded log, the event at position n has the key `key-(n mod KEYS)`.
KEYS = 10_000

# Opens an event's data. The load generator writes its client and its number there.
STAMP = b'{"client":"%04d","number":"%09d",'
STAMP_BYTES = len(STAMP % (0, 0))


def padding(size: int = DATA_BYTES) -> bytes:
    """What follows the stamp in data of `size` bytes. Random, so that nothing compresses it."""
    room = size - STAMP_BYTES - len(b'"text":""}')
    return b'"text":"%b"}' % base64.b64encode(os.urandom(room))[:room]


def draft(client: int, number: int, rest: bytes) -> bytes:
    """An event as it is published."""
    stream = STREAMS[number % len(STREAMS)].encode()
    data = STAMP % (client, number) + rest
    return b'{"stream":"%b","type":"%b","data":%b}' % (stream, TYPE.encode(), data)

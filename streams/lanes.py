"""Which lane an event belongs to, in Python and in SQL.

Receivers store a position for each lane, so this hash must never change between releases.
"""

from hashlib import sha256
from typing import Literal

from streams.events import Event

MAX_LANES = 256

LaneBy = Literal["key", "stream"]


def lane_of(event: Event, lanes: int, by: LaneBy) -> int:
    if lanes == 1:
        return 0
    name = (by == "key" and event.key) or event.stream
    return int.from_bytes(sha256(name.encode()).digest()[:4]) % lanes


def lane_sql(lanes: str, by: str) -> str:
    """`lane_of` for the event `e`. The arguments are SQL."""
    name = f"CASE WHEN {by} = 'key' AND e.key <> '' THEN e.key COLLATE \"C\" ELSE e.stream END"
    digest = f"substring(sha256(convert_to({name}, 'UTF8')) FOR 4)"
    number = f"('x' || encode({digest}, 'hex'))::bit(32)::bigint"
    return f"(CASE WHEN {lanes} = 1 THEN 0 ELSE ({number} % {lanes})::int END)"

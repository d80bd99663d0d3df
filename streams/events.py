"""An event at each stage: as checked for publishing, as acknowledged, and as read from the log."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from msgspec import Meta, Raw, Struct

from base.errors import invalid, shown

STREAM = re.compile(r"[A-Za-z0-9._-]{1,128}")
TYPE = re.compile(r"[!-)+\--~]{1,255}")
ID = re.compile(r"[!-~]{1,128}")


@dataclass(frozen=True)
class Limits:
    event_bytes: int = 1 << 20
    request_bytes: int = 16 << 20
    request_events: int = 10_000
    nesting: int = 64


class Draft(Struct, gc=False):
    """A checked event that has no numbers yet. Without an `id` it is given one."""

    stream: str
    type: str
    data: bytes
    id: str | None = None
    key: str | None = None
    timestamp: datetime | None = None
    attributes: dict[str, str] | None = None


class Receipt(Struct, gc=False):
    """An event's place in the log."""

    id: str
    stream: str
    sequence: int
    position: int
    duplicate: bool


class Event(Struct, kw_only=True, omit_defaults=True, gc=False):
    """The envelope: an event as readers and receivers get it."""

    id: str
    type: str
    timestamp: datetime
    tenant: str
    stream: str
    sequence: int
    position: int
    lane: Annotated[int, Meta(description="In a delivery by a system with lanes.")] | None = None
    erased: Annotated[bool, Meta(description="Its key, attributes and data are gone.")] = False
    key: str | None = None
    attributes: dict[str, str] | None = None
    data: Annotated[Raw, Meta(description="Any JSON value, byte for byte as published.")]


def check_stream(name: str, field: str = "stream") -> str:
    if not STREAM.fullmatch(name):
        raise invalid(field, f"{shown(name)} must be 1 to 128 letters, digits, `.`, `_` or `-`.")
    return name.lower()


def check_type(name: str, field: str = "type") -> str:
    if not TYPE.fullmatch(name):
        raise invalid(
            field,
            f"{shown(name)} must be 1 to 255 visible ASCII characters, without spaces, `,` or `*`.",
        )
    return name

"""The bodies that take more than a line to build: CloudEvents and Authway's flat object."""

import json
import re
import uuid
from urllib.parse import quote

import msgspec
from msgspec import Raw, Struct

from streams.events import Event

_json = msgspec.json.Encoder().encode
# CloudEvents allows no control character and no noncharacter in a string.
_PLANE_ENDS = "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
_NOT_IN_CLOUDEVENTS = re.compile(rf"[\x00-\x1f\x7f-\x9f\ufdd0-\ufdef{_PLANE_ENDS}]")
_UUID = re.compile(r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")
# Receivers store the ids that are derived from this, so it must never change.
_NAMESPACE = uuid.uuid5(uuid.NAMESPACE_URL, "urn:inorder:authway-v2")


def cloudevent(event: Event) -> bytes:
    fields: dict[str, object] = {
        "specversion": "1.0",
        "id": event.id,
        "source": f"/{quote(event.tenant)}/{event.stream}",
        "type": event.type,
        "time": event.timestamp,
    }
    if event.key:
        fields["subject"] = _NOT_IN_CLOUDEVENTS.sub(lambda found: quote(found[0]), event.key)
    fields |= {
        "datacontenttype": "application/json",
        "tenant": event.tenant,
        "stream": event.stream,
        # CloudEvents' integers have 32 bits, so these two are text. `sequence` must sort as text.
        "sequence": f"{event.sequence:020}",
        "position": str(event.position),
    }
    if event.lane is not None:
        fields["lane"] = event.lane
    if event.attributes:
        text = _json(event.attributes).decode()
        fields["attributes"] = _NOT_IN_CLOUDEVENTS.sub(lambda c: json.dumps(c[0])[1:-1], text)
    fields["data"] = event.data
    return _json(fields)


class _AuthwayMembers(Struct):
    """Finds these members of `data` without decoding any value. A missing one is empty."""

    EventId: Raw = Raw()
    OwnerId: Raw = Raw()
    AggregateId: Raw = Raw()
    Occured: Raw = Raw()


_authway_members = msgspec.json.Decoder(_AuthwayMembers).decode


def flat_authway(event: Event) -> bytes:
    common: dict[str, object] = {
        "EventId": _as_uuid(event.id, f"event/{event.tenant}/"),
        "OwnerId": _as_uuid(event.tenant, "tenant/"),
    }
    if event.key:
        common["AggregateId"] = _as_uuid(event.key, f"key/{event.tenant}/")
    common["Occured"] = event.timestamp
    data = bytes(event.data).strip()
    if not data.startswith(b"{"):
        return _json(common | {"Data": event.data})
    present = _members_of(data)
    added = _json({name: value for name, value in common.items() if name not in present})[:-1]
    comma = b"," if added != b"{" and data[1:].lstrip() != b"}" else b""
    return b"".join((added, comma, memoryview(data)[1:]))


def _members_of(data: bytes) -> set[str]:
    try:
        found = _authway_members(data)
    except msgspec.DecodeError:  # It refuses half of a surrogate pair, which JSON allows.
        return set(json.loads(data, parse_int=str))
    return {name for name in found.__struct_fields__ if len(getattr(found, name))}


def _as_uuid(value: str, prefix: str) -> str:
    return value if _UUID.fullmatch(value) else str(uuid.uuid5(_NAMESPACE, prefix + value))

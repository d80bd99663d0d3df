"""One request from Inorder, and the rules that pick which of its events to handle.

docs/guides/receivers.md explains the rules, and the Node client has the same ones.
"""

import json
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass

from ._json import from_api
from ._models import Event
from ._signatures import Verifier
from ._stores import Progress

_TOLERANCE_SECONDS = 300
_NUMBER = re.compile(r"[0-9]{1,16}")


class Rejection(Exception):
    def __init__(self, status: int, text: str) -> None:
        self.status, self.text = status, text


@dataclass(frozen=True)
class Delivery:
    # These two are signed.
    events: list[Event]
    signed_at: int
    # These two come from headers that are not.
    previous: int
    is_replay: bool

    @property
    def lane(self) -> int:
        return self.events[0].lane

    @property
    def is_test(self) -> bool:
        return self.events[0].position == 0

    def plan(self, stored: Progress, follow_seeks: bool) -> tuple[list[Event], Progress]:
        """Returns the events to handle, and the progress to store with their work."""
        position, first = stored.position, self.events[0].position
        after_seek = self.previous >= first
        # Once the position has moved back it is below `previous`, so a retry does not move it.
        rewind = follow_seeks and after_seek and position >= self.previous
        if (rewind or self.is_replay) and self.signed_at < stored.signed_at:
            raise Rejection(503, "This request asks to go back, but a newer one was handled.")
        signed_at = max(self.signed_at, stored.signed_at)
        if self.is_replay:
            return self.events, Progress(position, signed_at)
        if self.previous > position and not after_seek:
            raise Rejection(
                409,
                f"Events are missing in lane {self.lane}: position {self.previous} was accepted, "
                f"but the receiver has stored {position}. Seek this webhook back to {position}.",
            )
        if rewind:
            position = first - 1
        new = [event for event in self.events if event.position > position]
        return new, Progress(new[-1].position if new else position, signed_at)


def read_delivery(verifier: Verifier, body: bytes, headers: Mapping[str, str]) -> Delivery:
    if not isinstance(body, bytes | bytearray):
        raise TypeError("Pass the request's raw bytes. A parsed body cannot be verified.")
    headers = {name.lower(): value for name, value in headers.items()}
    id, timestamp = headers.get("webhook-id", ""), headers.get("webhook-timestamp", "")
    content = f"{id}.{timestamp}.".encode(errors="replace") + body
    signatures = headers.get("webhook-signature", "")
    if not _NUMBER.fullmatch(timestamp) or not verifier.verify(content, signatures):
        raise Rejection(401, "The signature is missing or does not match the receiver's secret.")
    if abs(time.time() - int(timestamp)) > _TOLERANCE_SECONDS:
        raise Rejection(401, "The timestamp is more than 5 minutes from the receiver's clock.")
    previous = headers.get("inorder-lane-previous-position")
    previous = previous or headers.get("inorder-previous-position", "0")
    if not _NUMBER.fullmatch(previous):
        raise Rejection(400, "The previous position is not a number.")
    is_replay = headers.get("inorder-replay") == "true"
    return Delivery(_events(body), int(timestamp), int(previous), is_replay)


def _events(body: bytes) -> list[Event]:
    try:
        message = json.loads(body)
        events = [from_api(Event, each) for each in message.get("events", [message])]
    except (ValueError, TypeError, AttributeError):
        events = []
    if not events or not all(isinstance(event.position, int) for event in events):
        raise Rejection(400, "The body is not an Inorder event. Use the `standard` profile.")
    return events

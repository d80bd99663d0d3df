"""How pages write numbers, times, JSON and the API's messages."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import msgspec
from markupsafe import Markup, escape

from base.decoding import nested_deeper
from systems.model.status import System

_UNITS = ((86400, "d"), (3600, "h"), (60, "min"))
# Indenting multiplies the size by the depth: a deep event of 1 MiB would make a page of 60.
_MOST_TO_INDENT = 64 << 10
_DEEPEST_TO_INDENT = 16
# The actions of the history whose stored names do not read well by themselves.
_ACTIONS = {
    "sought": "Cursor moved by a seek",
    "edited": "Settings changed",
    "skipped": "Event skipped",
    "replayed": "Replay queued",
    "erased": "Pending or parked events erased",
    "discarded": "Parked event discarded",
}


def number(value: float) -> str:
    return f"{value:,.0f}"


def counted(value: int, noun: str) -> str:
    return f"{value:,} {noun}{'' if value == 1 else 's'}"


def plain(value: float | None) -> str:
    """A number as it would be typed, with nothing rounded away."""
    return "" if value is None else str(value).removesuffix(".0")


def span(seconds: float) -> str:
    for size, unit in _UNITS:
        if seconds >= size * 1.5 or (seconds and seconds % size == 0):
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def milliseconds(value: float) -> str:
    if value >= 1000:
        return f"{value / 1000:,.1f} s"
    return f"{value:.1f} ms" if value < 10 else f"{value:.0f} ms"


def relative(time: datetime) -> Markup:
    seconds = (time - datetime.now(UTC)).total_seconds()
    if abs(seconds) < 1.5:
        return _time(time, "now" if seconds > 0 else "just now")
    return _time(time, f"in {span(seconds)}" if seconds > 0 else f"{span(-seconds)} ago")


def due(time: datetime) -> Markup:
    return relative(time) if time > datetime.now(UTC) else _time(time, "now")


def absolute(time: datetime) -> Markup:
    return _time(time, _in_utc(time))


def _in_utc(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def _time(time: datetime, text: str) -> Markup:
    tag = Markup('<time datetime="{}" title="{}">{}</time>')
    return tag.format(time.isoformat(), _in_utc(time), text)


def words(name: str) -> str:
    """`ownerEmail` as `owner email`."""
    return re.sub("[A-Z]", lambda found: f" {found[0].lower()}", name.removesuffix("Id"))


def url_now(system: System, webhook_id: str) -> str:
    """Empty if the webhook has been removed."""
    return next((each.url for each in system.webhooks if each.id == webhook_id), "")


def action(name: str) -> str:
    return _ACTIONS.get(name) or name.replace("_", " ").capitalize()


def setting(value: object) -> str:
    """A value from the history."""
    if value is None or value == []:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return plain(value)
    if isinstance(value, list):
        return ", ".join(map(setting, value))
    return msgspec.json.encode(value).decode() if isinstance(value, dict) else str(value)


def pretty(json: msgspec.Raw | bytes) -> str:
    """Only the white space changes, so numbers and escapes read as they were published."""
    text = bytes(json)
    if len(text) <= _MOST_TO_INDENT and not nested_deeper(text, _DEEPEST_TO_INDENT):
        with suppress(msgspec.DecodeError):  # A rejected event's data may not be JSON.
            text = msgspec.json.format(text, indent=2)
    return text.decode(errors="replace")


def prose(message: str) -> Markup:
    """Escapes a message, and then sets what it has in backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(message))))

"""Reads and writes durations, such as `90`, `500ms`, `1m` and `1h30m`."""

import math
import re
from decimal import Decimal

from base.errors import Invalid, shown

_UNITS = {
    name: Decimal(seconds)
    for names, seconds in (
        ("ms msec millisecond milliseconds", "0.001"),
        ("s sec secs second seconds", "1"),
        ("m min mins minute minutes", "60"),
        ("h hr hrs hour hours", "3600"),
        ("d day days", "86400"),
        ("w week weeks", "604800"),
    )
    for name in names.split()
}
_PART = r"(\d{1,15}(?:\.\d{1,15})?|\.\d{1,15})\s*([A-Za-z]++)\s*"
_EXAMPLES = "a duration such as 30s, 5m, 1h30m or 2d, or a number of seconds"


def with_units(text: str) -> float | None:
    """The seconds in a duration that has units, or None if the text is anything else."""
    text = text.strip()
    if not re.fullmatch(f"(?:{_PART})+", text, re.ASCII):
        return None
    parts = re.findall(_PART, text, re.ASCII)
    # Some tools read `M` as months, and others as minutes.
    if any(unit == "M" or unit.lower() not in _UNITS for _, unit in parts):
        return None
    return float(sum(Decimal(number) * _UNITS[unit.lower()] for number, unit in parts))


def seconds(text: str, name: str) -> float:
    """A bare number is in seconds. Its range is left for the caller or the server to check."""
    try:
        value: float | None = float(text)
    except ValueError:
        value = with_units(text)
    if value is None or math.isnan(value):
        raise Invalid(f"{name} takes {_EXAMPLES}, not {shown(text)}.")
    # JSON has no infinity. This is still above every limit.
    value = max(min(value, 1e15), -1e15)
    return int(value) if value.is_integer() else value


def seconds_or_none(text: str, name: str) -> float | None:
    return None if text.strip().lower() in ("none", "never") else seconds(text, name)


def written(value: float) -> str:
    """The shortest form that reads back as the same number of seconds."""
    if value != int(value) or not value:
        return f"{Decimal(repr(value)).normalize():f}s"
    rest, text = int(value), ""
    for unit in "dhms":
        count, rest = divmod(rest, int(_UNITS[unit]))
        text += f"{count}{unit}" if count else ""
    return text

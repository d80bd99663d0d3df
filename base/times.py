"""Reads times as people write them, and never guesses a zone."""

import re
from datetime import UTC, datetime, tzinfo

from base.errors import invalid, shown

_ISO = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d|\d{8})"
    r"(?:[T ](?P<time>\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?|\d{6}(?:[.,]\d+)?)"
    r" ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?[0-5]\d)?)?)?",
    re.ASCII | re.IGNORECASE,
)
_DAY_OR_MONTH_FIRST = re.compile(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}\b")
_EXAMPLE = "2026-01-02T03:04:05Z"


def parse_time(text: str, field: str, zone: tzinfo | None = None) -> datetime:
    """Returns the time in UTC. `zone` stands in where the text names none."""
    text = text.strip()
    found = _ISO.fullmatch(text)
    if not found:
        ambiguous = _DAY_OR_MONTH_FIRST.match(text)
        cause = "leaves the order of day and month open" if ambiguous else "is not an ISO time"
        error = invalid(field, f"{shown(text)} {cause}. Write it like {_EXAMPLE}.")
        error.code = "ambiguous_date" if ambiguous else "invalid"
        raise error
    offset = found["zone"] or ""
    if not offset and zone is None:
        error = invalid(field, f"{shown(text)} has no time zone. Write it like {_EXAMPLE}.")
        error.code = "no_time_zone"
        raise error
    clock = found["time"] or "00:00"
    try:
        time = datetime.fromisoformat(
            f"{found['date']}T{clock}{'Z' if offset.isalpha() else offset}"
        )
        if not 1 < time.year < 9999:
            raise ValueError("the year must be from 0002 to 9998")
    except ValueError as cause:
        raise invalid(field, f"{shown(text)} is not a real time: {cause}.") from None
    if time.tzinfo is None:
        time = time.replace(tzinfo=zone)
        if time.utcoffset() != time.replace(fold=1).utcoffset():
            raise invalid(
                field, f"{shown(text)} falls in a change of clocks in {zone}. Add its offset."
            )
    return time.astimezone(UTC)

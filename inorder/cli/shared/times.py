"""Reads the times in flags and files, as `--timezone` and `--date-order` direct."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from base.errors import Invalid, invalid, shown
from base.times import parse_time
from inorder.cli.shared.durations import with_units

_DAY_OR_MONTH_FIRST = re.compile(r"\s*(\d\d?)[./-](\d\d?)[./-](\d{4})\b,?(.*)", re.ASCII)
_ONE_DIGIT_HOUR = re.compile(r"^ (?=\d:)")
_FIXES = {
    "no_time_zone": "Or name the zone with --timezone, such as --timezone Europe/Paris.",
    "ambiguous_date": "Or, if the year has four digits, pass --date-order dmy or mdy.",
}
# The codes of the errors that those flags resolve.
AMBIGUOUS = frozenset(_FIXES)
_A_CENTURY = 100 * 365 * 86400


@dataclass(frozen=True)
class Times:
    zone: tzinfo | None = None
    date_order: str | None = None

    @classmethod
    def of(cls, timezone: str | None, date_order: str | None) -> "Times":
        return cls(_zone(timezone) if timezone else None, date_order)

    def read(self, text: str, field: str) -> str:
        """Returns the time as the API takes it."""
        if self.date_order and (found := _DAY_OR_MONTH_FIRST.fullmatch(text)):
            day, month = found.group(1, 2) if self.date_order == "dmy" else found.group(2, 1)
            text = f"{found[3]}-{month:0>2}-{day:0>2}{_ONE_DIGIT_HOUR.sub(' 0', found[4])}"
        try:
            return parse_time(text, field, self.zone).isoformat()
        except Invalid as error:
            if error.code in _FIXES:
                error.detail += f" {_FIXES[error.code]}"
            raise

    def past(self, text: str, field: str) -> str:
        """A time, or a duration such as `1h` for that long ago."""
        if (ago := with_units(text.strip().removesuffix(" ago"))) is not None:
            return (datetime.now(UTC) - timedelta(seconds=min(ago, _A_CENTURY))).isoformat()
        try:
            return self.read(text, field)
        except Invalid as error:
            if error.code not in AMBIGUOUS:
                error.detail += " Or give a duration with its unit, such as 1h for an hour ago."
            raise

    def point(self, text: str, field: str) -> str:
        """A word such as `beginning`, a position, a time or a duration."""
        word = text.strip().lower()
        if word in ("beginning", "end", "now") or word.isdigit():
            return word
        if word.isalpha() or not word:
            raise invalid(
                field,
                "must be `beginning`, `end`, `now`, a position, a time, or a duration such as 1h.",
            )
        return self.past(text, field)


def _zone(name: str) -> tzinfo:
    if name.upper() in ("UTC", "Z"):
        return UTC
    try:
        if name[0] in "+-":
            return datetime.fromisoformat(f"2000-01-01T00:00{name}").tzinfo or UTC
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise Invalid(
            f"--timezone {shown(name)} is not known. Try UTC, Europe/Paris or +02:00."
        ) from None

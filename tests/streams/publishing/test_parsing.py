import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from base.decoding import nested_deeper
from base.errors import Invalid, TooLarge
from base.times import parse_time
from streams.events import Limits
from streams.publishing.parsing import parse_events

TEXT = st.text('[]{}"\\ab', max_size=6)
VALUES = st.recursive(
    TEXT | st.integers(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
)


def depth(value):
    if isinstance(value, dict):
        value = list(value.values())
    return 1 + max(map(depth, value), default=0) if isinstance(value, list) else 0


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(VALUES, st.integers(0, 4))
def test_nesting_is_counted_outside_strings_only(value, limit):
    assert nested_deeper(json.dumps(value).encode(), limit) == (depth(value) > limit)


@pytest.mark.parametrize(
    "text",
    [
        "2026-01-02T03:04:05Z",
        "2026-01-02 03:04:05z",
        " 2026-01-02t03:04:05.000000000Z ",
        "2026-01-02T03:04:05,0+00",
        "2026-01-02T08:34:05+05:30",
        "2026-01-01 22:04:05 -0500",
        "2026-01-02 03:04:05 UTC",
        "20260102T030405Z",
    ],
)
def test_the_usual_spellings_of_a_time(text):
    assert parse_time(text, "at") == datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)


def test_a_zone_settles_a_local_time_unless_the_clocks_change():
    berlin = ZoneInfo("Europe/Berlin")
    assert parse_time("2026-07-01 12:00", "at", berlin) == datetime(2026, 7, 1, 10, tzinfo=UTC)
    for text in ("2026-10-25 02:30", "2026-03-29 02:30"):
        with pytest.raises(Invalid, match="change of clocks"):
            parse_time(text, "at", berlin)


@pytest.mark.parametrize("text", ["2026-02-30T00:00:00Z", "2026-01-02T03:04:05+25:00", "soon", ""])
def test_what_is_no_time_is_refused(text):
    with pytest.raises(Invalid, match="`at`"):
        parse_time(text, "at")


def test_an_array_is_refused_at_its_first_event_past_the_limit():
    limits, event = Limits(request_events=3), b'{"type":"t","data":1}'
    assert len(parse_events(b"[%b]" % b" , ".join([event] * 3), limits, stream="s")) == 3
    with pytest.raises(TooLarge, match="more than 3 events"):
        parse_events(b"[%b, never read" % b",".join([event] * 4), limits, stream="s")

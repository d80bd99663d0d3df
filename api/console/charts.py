"""Lays out bar charts, which a template then draws as SVG."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from api.console.wording import counted, milliseconds, number
from systems.model.activity import Bucket


class Bar(NamedTuple):
    # From 0 to 100. Any value above 0 is tall enough to see.
    height: float
    label: str
    failed: bool = False
    # In a sparkline, failures hang below the line, so that colour is not their only sign.
    below: float = 0


class Chart(NamedTuple):
    title: str
    summary: str
    top: str
    bars: list[Bar]


def sparkline(buckets: Sequence[Bucket]) -> Chart:
    top, bottom = max(b.events for b in buckets), max(b.failures for b in buckets)
    bars = [Bar(_height(b.events, top), "", below=_height(b.failures, bottom) / 3) for b in buckets]
    return Chart("Activity", f"{_delivered(buckets)} delivered, {_failed(buckets)}", "", bars)


def system_charts(buckets: Sequence[Bucket]) -> list[Chart]:
    return [_deliveries(buckets), _failures(buckets), _latency(buckets)]


def _deliveries(buckets: Sequence[Bucket]) -> Chart:
    top = _round_up(max(each.events for each in buckets))
    bars = [Bar(_height(b.events, top), _label(b, _delivered([b]))) for b in buckets]
    return Chart("Deliveries", _delivered(buckets), number(top), bars)


def _failures(buckets: Sequence[Bucket]) -> Chart:
    top = _round_up(max(each.failures for each in buckets))
    bars = [Bar(_height(b.failures, top), _label(b, _failed([b])), True) for b in buckets]
    return Chart("Failures", _failed(buckets), number(top), bars)


def _latency(buckets: Sequence[Bucket]) -> Chart:
    known = [each.latency_ms for each in buckets if each.latency_ms is not None]
    top = _round_up(max(known, default=0))
    bars = [
        Bar(0, _label(b, "no requests"))
        if b.latency_ms is None
        else Bar(_height(b.latency_ms, top), _label(b, milliseconds(b.latency_ms)))
        for b in buckets
    ]
    summary = f"{milliseconds(known[-1])} most recently" if known else "no requests"
    return Chart("Latency (95th percentile)", summary, milliseconds(top), bars)


def _delivered(buckets: Sequence[Bucket]) -> str:
    total = counted(sum(each.events for each in buckets), "event")
    return f"at least {total}" if any(each.more_events for each in buckets) else total


def _failed(buckets: Sequence[Bucket]) -> str:
    total = counted(sum(each.failures for each in buckets), "failed request")
    return f"at least {total}" if any(each.more_failures for each in buckets) else total


def _label(bucket: Bucket, text: str) -> str:
    return f"From {bucket.start:%b %d %H:%M:%S} UTC: {text}"


def _height(value: float, top: float) -> float:
    return round(max(100 * value / top, 4), 1) if value else 0


def _round_up(value: float) -> float:
    if value <= 1:
        return 1
    unit = 10.0 ** math.floor(math.log10(value))
    return next(step * unit for step in (1, 2, 5, 10) if step * unit >= value)

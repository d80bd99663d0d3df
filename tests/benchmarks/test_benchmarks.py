"""The benchmark's own logic: its checks can fail, and its figures mean what they say."""

import json
from collections import defaultdict

import msgspec
import pytest

from benchmarks.arrivals import (
    Arrivals,
    WrongResult,
    check_beginnings,
    check_order,
    check_requests,
    rate,
    rate_between,
)
from benchmarks.events import DATA_BYTES, STAMP, draft, padding
from benchmarks.markdown import REFERENCE, write_section
from benchmarks.report import number, overview, results_table
from benchmarks.results import Limit, Measured, Note, Ratio, Target, percentile
from benchmarks.rows import ROWS
from benchmarks.wire import Messages, header_number


def test_the_order_check_passes_only_the_expected_events():
    check_order("path", [5, 6, 7], range(5, 8))
    for seen, why in [
        ([5, 7, 6], "event 2 was number 7, and 6 was due"),
        ([5, 7], "event 2 was number 7"),
        ([5, 5, 6, 7], "event 2 was number 5"),
        ([5, 6], "2 events, and 3 were due"),
        ([5, 6, 7, 7], "4 events, and 3 were due"),
        ([], "0 events"),
    ]:
        with pytest.raises(WrongResult, match=why):
            check_order("path", seen, range(5, 8))


@pytest.mark.parametrize(
    ("positions", "batch"),
    [
        ([], 1),
        ([10, 20, 30], 1),
        ([20, 30, 40], 1),
        ([10, 30, 40], 1),
        ([10, 20, 20, 30, 40], 1),
        ([20, 10, 30, 40], 2),
        ([30, 40], 2),
        ([20, 25, 40], 2),
    ],
)
def test_timed_rounds_fail_on_a_gap_a_repeat_or_a_step_back(positions, batch):
    expected = range(10, 41, 10)
    check_requests("path", expected[batch - 1 :: batch], expected, batch)
    with pytest.raises(WrongResult):
        check_requests("path", positions, expected, batch)


@pytest.mark.parametrize(
    "seen",
    [
        {0: [1, 4], 1: [2]},
        {0: [3], 1: [2]},
        {0: [1, 1], 1: [2]},
        {0: [1, 2], 1: [2]},
        {0: [1, 3]},
        {0: [1], 1: [2], 2: [3]},
    ],
)
def test_each_lane_must_get_the_start_of_its_own_backlog(seen):
    def check(seen):
        lanes = {lane: Arrivals(positions=positions) for lane, positions in seen.items()}
        check_beginnings("path", defaultdict(Arrivals, lanes), {0: [1, 3, 4], 1: [2, 5]})

    check({0: [1, 3], 1: [2]})
    with pytest.raises(WrongResult):
        check(seen)


@pytest.mark.parametrize("start", [1, 1.01, 1.19])
def test_lanes_that_move_in_step_have_the_same_rate_in_any_window(start):
    lanes = [Arrivals(times=[n / 5 for n in range(20)])] * 10
    assert rate_between(lanes, start, start + 0.5) == pytest.approx(50)


def test_a_lane_that_stops_counts_only_for_what_it_sent():
    assert rate_between([Arrivals(times=[0, 1, 1.25, 1.5])], 1, 5) == 0.5


def test_a_rate_leaves_out_the_request_that_starts_the_clock():
    batches = Arrivals(times=[10, 11, 12], positions=[200, 300, 400])
    assert rate([batches], range(101, 401)) == 100


def test_a_rate_runs_from_the_first_arrival_on_any_path_to_the_last():
    late = Arrivals(times=[2, 3, 3.5], positions=[1, 2, 3])
    early = Arrivals(times=[1, 2, 3], positions=[1, 2, 3])
    assert rate([late, early], range(1, 4)) == 2


def test_a_ratio_is_the_median_of_the_rounds_not_a_ratio_of_medians():
    ratio = Ratio("work", [90, 20, 70], "floor", [100, 25, 200], Target("≥", 0.8))
    assert (ratio.value, ratio.spread, ratio.met) == (0.8, (0.35, 0.9), True)


@pytest.mark.parametrize(
    ("sign", "verdicts"),
    [("≥", [False, True, True]), ("≤", [True, True, False]), ("<", [True, False, False])],
)
def test_a_target_points_one_way(sign, verdicts):
    assert [Target(sign, 2).met_by(value) for value in (1.99, 2, 2.01)] == verdicts


def test_percentiles_are_by_nearest_rank():
    values = list(range(500, 0, -1))
    assert (percentile(values, 50), percentile(values, 99)) == (250, 495)
    assert percentile([1, 9], 99) == 9


def test_numbers_have_three_digits_and_no_exponent():
    shown = [number(value) for value in (1_234_567, 100, 45.67, 0.8, 0.000123, 0)]
    assert shown == ["1,230,000", "100", "45.7", "0.8", "0.000123", "0"]


def test_a_figure_under_the_absolute_bound_meets_its_target_at_any_ratio():
    target = Target("≤", 3, or_under=50)
    assert [Ratio("w", [ms], "idle", [2], target).met for ms in (6, 49, 50)] == [True, True, False]


SAVED = {
    "slow": Measured(
        [Ratio("Slow", [1, 3], "floor", [4, 4], Target("≥", 0.8)), Note("CPU", 1, "s")], "a PC", 1
    ),
    "small": Measured(
        [Limit("Small", 99, Target("<", 250)), Ratio("Peer", [2], "peer", [4], None)], "a PC", 2
    ),
    "broken": Measured([], "a PC", 3, "Out of order"),
}


def test_the_table_marks_a_miss_and_a_failure():
    assert results_table(SAVED).splitlines()[2:] == [
        "| `slow` | Slow | 2 events/s | floor | 4 events/s | 0.5× | 0.25 to 0.75 "
        "| ≥ 0.8×: **missed** |",
        "| `small` | Small | 99 MiB |  |  |  |  | < 250 MiB: met |",
        "| `small` | Peer | 2 events/s | peer | 4 events/s | 0.5× | one round | none |",
        "| `broken` | **Failed:** Out of order |  |  |  |  |  |  |",
    ]


def test_the_overview_hides_no_miss_failure_or_missing_row():
    assert overview(SAVED, [*SAVED, "absent"]).splitlines() == [
        "Measured on a PC. The rows took 6 seconds.",
        "1 of 2 targets are met.",
        "Rows that miss a target: `slow`.",
        "Rows that failed: `broken`.",
        "Rows that were not measured: `absent`.",
    ]


def test_saved_results_are_read_back_whole():
    assert msgspec.json.decode(msgspec.json.encode(SAVED), type=dict[str, Measured]) == SAVED


def test_a_section_is_replaced_and_the_rest_of_its_page_is_kept(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!-- begin x -->\nold\n<!-- end x -->\nb\n")
    for text in ("first", "second"):
        write_section(page, "x", text)
    assert page.read_text() == "a\n<!-- begin x -->\n\nsecond\n\n<!-- end x -->\nb\n"
    with pytest.raises(ValueError, match="no markers"):
        write_section(page, "y", "text")


def test_the_page_gives_the_method_of_every_row():
    method = (REFERENCE / "performance.md").read_text().partition("\n## Method\n")[2]
    assert [name for name in ROWS if f"`{name}`" not in method] == []


def test_an_event_has_one_kib_of_data_that_names_its_place():
    rest = padding()
    data = json.loads(draft(3, 17, rest))["data"]
    assert len(STAMP % (3, 17) + rest) == DATA_BYTES == 1024
    assert (int(data["client"]), int(data["number"])) == (3, 17)


class Recorder(Messages):
    def __init__(self):
        super().__init__()
        self.seen = []

    def head_received(self, head):
        return True

    def message_received(self, head, body):
        self.seen.append((header_number(head, b"\ninorder-position:"), body))


def test_a_message_is_read_wherever_the_network_cuts_it():
    message = b"POST /1 HTTP/1.1\r\nInorder-Position: 31\r\nContent-Length: 6\r\n\r\na\r\n\r\nb"
    recorder = Recorder()
    for cut in range(1, len(message)):
        recorder.data_received(message[:cut])
        recorder.data_received(message[cut:])
    assert recorder.seen == [(31, b"a\r\n\r\nb")] * (len(message) - 1)

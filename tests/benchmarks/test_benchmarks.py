"""The benchmark's own logic: its checks can fail, and its figures mean what they say."""

import json

import pytest

from benchmarks.arrivals import Arrivals, WrongResult, check_order, check_requests, rate
from benchmarks.events import DATA_BYTES, STAMP, draft, padding
from benchmarks.report import number, results_table
from benchmarks.results import Limit, Ratio, Target, percentile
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


def test_the_table_marks_a_miss():
    slow = Ratio("Slow", [1, 3], "floor", [4, 4], Target("≥", 0.8))
    assert results_table([slow, Limit("Small", 99, Target("<", 250))]).splitlines()[2:] == [
        "| Slow | 2 events/s | floor | 4 events/s | 0.5× | 0.25 to 0.75 | ≥ 0.8× | **missed** |",
        "| Small | 99 MiB |  |  |  |  | < 250 MiB | met |",
    ]


def test_an_event_has_one_kib_of_data_that_names_its_place():
    rest = padding()
    data = json.loads(draft(3, 17, rest))["data"]
    assert len(STAMP % (3, 17) + rest) == DATA_BYTES == 1024
    assert (int(data["client"]), int(data["number"])) == (3, 17)


class Recorder(Messages):
    def __init__(self):
        super().__init__()
        self.seen = []

    def wants_body(self, head):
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

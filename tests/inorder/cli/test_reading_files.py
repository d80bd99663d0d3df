"""Files as people save them."""

import json
import tracemalloc
from datetime import UTC, datetime

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from base.errors import InorderError
from inorder.cli.publish.drafts import check_file, draft_of, records_of
from inorder.cli.publish.records import Splitter
from inorder.cli.shared.text import open_source
from inorder.cli.shared.times import Times
from tests.inorder.cli.commands import lines

EVENTS = [
    {"stream": "user", "type": "user.created", "data": {"name": 'Zoë "}{" \\'}},
    {"stream": "user", "type": "user.renamed", "data": [{"a": {}}, {}, "€"]},
]
CLEAN = "".join(json.dumps(event, ensure_ascii=False) + "\n" for event in EVENTS)
PRETTY = json.dumps(EVENTS, indent=2, ensure_ascii=False)


@pytest.fixture
def read(tmp_path):
    def read(content, encoding=None, timezone=None, date_order=None):
        path = tmp_path / "events.json"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        times = Times.of(timezone, date_order)
        with open_source(str(path), encoding) as source:
            return [draft_of(record, "events.json", times) for record in records_of(source)]

    return read


def refusal(read, content, **flags):
    with pytest.raises(InorderError) as caught:
        read(content, **flags)
    return caught.value.detail


SAVED = {
    "clean": CLEAN,
    "mark": "\ufeff" + CLEAN,
    "powershell": ("\ufeff" + CLEAN.replace("\n", "\r\n")).encode("utf-16-le"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "blank lines": "\n \n" + CLEAN.replace("\n", "\n\t\n"),
    "no last newline": CLEAN.rstrip(),
    "joined files": "".join("\ufeff" + line for line in CLEAN.splitlines(keepends=True)),
    "array": json.dumps(EVENTS),
    "pretty array": PRETTY.replace("\n", "\r\n"),
    "pretty objects": "\n".join(json.dumps(event, indent=4) for event in EVENTS),
    "an array a line": "\n".join(json.dumps([event]) for event in EVENTS),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_events(read, form):
    found = [(draft.type, json.loads(draft.data)) for draft in read(SAVED[form])]
    assert found == [(event["type"], event["data"]) for event in EVENTS]


VALUES = st.recursive(
    st.none() | st.integers() | st.text('{}[]",\\ \né'),
    lambda inner: st.lists(inner) | st.dictionaries(st.text('{}"\\'), inner),
    max_leaves=6,
)


@settings(
    deadline=None, derandomize=True, database=None, suppress_health_check=[HealthCheck.too_slow]
)
@given(st.lists(VALUES, max_size=4), st.booleans(), st.sampled_from([None, 1]), st.integers(1, 40))
def test_records_are_found_wherever_the_chunks_end(values, array, indent, size):
    records = [json.dumps({"data": value}, indent=indent).encode() for value in values]
    text = b"[" + b",\n".join(records) + b"]" if array else b"\n".join(records)
    chunks = (text[at : at + size] for at in range(0, len(text), size))
    found = list(Splitter(chunks, "x", 1 << 20))
    assert [record.json for record in found] == records
    heights = [record.count(b"\n") + 1 for record in records]
    assert [record.line for record in found] == [1 + sum(heights[:n]) for n in range(len(found))]


def test_a_legacy_encoding_is_not_guessed(read):
    content = (lines([1]) + CLEAN).encode("cp1252")
    detail = refusal(read, content)
    assert "line 2" in detail and "--encoding" in detail
    assert json.loads(read(content, encoding="cp1252")[2].data)[2] == "€"
    assert "not known" in refusal(read, content, encoding="hex")


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("2026-02-01 03:04:05Z", {}),
        ("2026-02-01T05:04:05.000000000+02:00", {}),
        ("2026-02-01 04:04:05", {"timezone": "Europe/Paris"}),
        ("2026-02-01T00:04:05", {"timezone": "-03:00"}),
        ("2026-02-01T03:04:05Z", {"timezone": "Asia/Tokyo"}),
        ("01/02/2026 3:04:05", {"timezone": "utc", "date_order": "dmy"}),
        ("2/1/2026 03:04:05Z", {"date_order": "mdy"}),
    ],
)
def test_times(read, text, flags):
    record = f'{{"stream":"s","type":"t","data":1.10,"id":7,"key":1.50,"timestamp":"{text}"}}'
    [draft] = read(record, **flags)
    assert draft.timestamp == datetime(2026, 2, 1, 3, 4, 5, tzinfo=UTC)
    assert (draft.id, draft.key, draft.data) == ("7", "1.50", b"1.10")


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ('{"stream":"s","type":"t","data":1,"timestamp":"2026-01-02 03:04"}', "--timezone"),
        ('{"stream":"s","type":"t","data":1,"timestamp":"01/02/2026"}', "--date-order"),
        ('{"stream":"s","typ":"t","data":1}', "Did you mean `type`"),
        ('{"stream":"s","type":"t","data":NaN}', "NaN"),
        ('{"stream":"s","type":"t","data":1,}', "column 35"),
        ('{"stream":"s","type":"t","data":{"a":1}', "closing quote or brace"),
        ('{"stream":"s","type":"t","data":"cut', "closing quote or brace"),
        ('{"stream":"s","type":"t","data":' + "[" * 9999 + "]" * 9999 + "}", "too deep"),
        ("stream,type,data", "Expected an event"),
    ],
    ids=lambda text: text[-20:],
)
def test_a_bad_record_is_named_by_line_and_cause(read, bad, words):
    detail = refusal(read, lines([1, 2]) + bad + "\n" + lines([4, 5]))
    assert "events.json, line 3: " in detail and words in detail


def test_an_error_in_pretty_json_has_its_own_line(read):
    assert "line 11:" in refusal(read, PRETTY.replace('"user.renamed"', "oops"))
    assert "no closing `]`" in refusal(read, PRETTY[:-1])


@pytest.mark.parametrize(
    "content",
    [
        "stream,type,data\nuser,user.created,{}\n",
        '\ufeff"stream";"type"\r\n"user";"user.created"\r\n',
        "Export of users\n\nstream\ttype\n".encode("utf-16"),
        "stream,type,data\nuser,created,Zoë\n".encode("cp1252"),
    ],
)
def test_a_csv_is_told_which_formats_are_taken(read, content):
    detail = refusal(read, content)
    assert "looks like CSV" in detail and "JSON Lines" in detail and "JSON array" in detail


def test_an_endless_record_is_refused_at_the_limit():
    def endless():
        yield b'{"data": "'
        while True:
            yield b"x" * 100

    with pytest.raises(InorderError, match="over 1,000 bytes"):
        list(Splitter(endless(), "x", 1000))


@pytest.mark.parametrize("array", [False, True])
def test_memory_does_not_grow_with_the_file(tmp_path, array):
    records = lines(["x" * 10_000]).splitlines() * 3000
    path = tmp_path / "large.json"
    path.write_text(f"[{','.join(records)}]" if array else "\n".join(records))
    tracemalloc.start()
    with open_source(str(path), None) as source:
        assert check_file(source, Times()) == 3000
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < path.stat().st_size / 3

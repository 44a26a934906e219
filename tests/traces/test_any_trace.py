"""Any file gives either a trace or a clear error, and a recording reads back unchanged."""

import re
from contextlib import closing
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tarry.engine.inbound.router import Router
from tarry.errors import InputError
from tarry.traces import source
from tarry.traces.recording import Recording
from tests.support.daemon import stream
from tests.support.traces import LINE, TREE, read

CONFIGS = [
    TREE,
    LINE,
    stream("s", 'cost.model = "coverage"', 'cost.weights = {a = "1s"}'),
    stream("s", 'fields.id = "id"', 'fields.location = "at"'),
]
HEADERS = [
    "time,node", "time;position;key", "time\tresources", "time,topic,payload,payload_base64", "",
    "[", "{", '{"a": [', "time | node\n-----+---", "time  node\n----  ----", "-[ RECORD 1 ]",
    "#Fields: time", "time node", "```",
]  # fmt: skip
CELLS = [
    "0", "1.5", "1,5", "1.234", "-3", "1e99", "9" * 45, "1800000000000", "NaN", "٣", "20260301",
    "2026-03-01T10:00:00Z", "0000-00-00 00:00:00", "9999-12-31T23:59:59-19:00", "01/02/03",
    "31 Feb 2026", "Mar 1, 2026 13:00 pm", "1 ſep 2026", "a", "a/b;c", "in/s/eu/a", '"', '["a", 1]',
    "[", '{"id": 1, "at": [1]}', "\x1b[2J", "\0", "\ufeff", "", '{"time": 1, "node": "\\ud800"}',
    '{"time": 1, "position": 1e999}', '{"time": [], "topic": "in/s/a", "payload_base64": "é"}',
    "Feb 29 23:59:60", "24:00", "0001-01-01 00:00:00", "9999-12-31 24:00:00", "1/2 3:04 IST", "]",
    "2026-10-25 02:30:00 Mars/Base", "--", "|", "a=b", "time = 1", "(2 rows)", "46377.5", "[[]]",
    '- - - [01/Jul/1995:00:00:01 -0400] "GET / x" 200', '{"time": NaN}', '{"time": {"a": 1}}', "}",
]  # fmt: skip

cells = st.sampled_from(CELLS) | st.text(max_size=4)
lines = st.builds(str.join, st.sampled_from(",;\t |"), st.lists(cells, min_size=1, max_size=4))
texts = st.builds(
    lambda header, body: "\n".join([header, *body]),
    st.sampled_from(HEADERS),
    st.lists(lines, max_size=5),
)
files = st.one_of(
    st.builds(str.encode, texts, st.sampled_from(["utf-8", "utf-16"])),
    st.builds(lambda text, tail: text.encode() + tail, texts, st.binary(max_size=4)),
    st.builds(bytes.__add__, st.sampled_from([b"", b"\x1f\x8b\x08", b"\xff\xfe"]), st.binary()),
)
hints = st.fixed_dictionaries(
    {"skip_bad_rows": st.booleans()},
    optional={
        "time_unit": st.sampled_from(["d", "ns"]),
        "time_format": st.sampled_from(["%Y%m%d", "%d %d", "%", "%Y-%m-%dT%H:%M:%S%z"]),
        "time_zone": st.sampled_from(["Pacific/Apia", "+01:00"]),
        "time_columns": st.sampled_from([["1"], ["2", "1"], ["time.a"]]),
        "encoding": st.sampled_from(["cp1251", "utf-16", "hex", "idna", "none"]),
    },
)


@settings(max_examples=600)
@given(files, st.sampled_from(CONFIGS), hints)
def test_any_file_gives_a_trace_or_a_named_error(content, config, given_hints):
    said = []
    try:
        trace = read(content, config, said, **given_hints)
    except InputError as error:
        said.append(str(error))
    else:
        assert trace.times[0] == 0
        assert list(trace.times) == sorted(trace.times)
        assert len(trace.times) == len(trace.requests)
    assert all(it.startswith("trace: ") and it.replace("\n", "").isprintable() for it in said)


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.sampled_from(CELLS[:13]), st.sampled_from(["1", "x", ""])), max_size=8)
)
def test_every_row_is_used_or_counted(body):
    notes = []
    content = "time\tposition\n0.5\t1\n" + "".join(f"{at}\t{where}\n" for at, where in body)
    try:
        used = len(read(content, LINE, notes, time_unit="s", skip_bad_rows=True))
    except InputError as error:
        used = 0
        notes.append(str(error))
    skipped = sum(map(int, re.findall(r"(\d+) bad row", "".join(notes))))
    assert used + skipped == len(body) + 1


@settings(max_examples=100)
@given(
    st.datetimes(datetime(1971, 1, 1), datetime(2999, 1, 1)),
    st.integers(-12 * 60, 14 * 60),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f%z", "%d/%b/%Y:%H:%M:%S.%f %z", None]),
)
def test_a_time_is_the_one_that_python_wrote(time, offset, pattern):
    zoned = time.replace(tzinfo=timezone(timedelta(minutes=offset)))
    written = zoned.strftime(pattern) if pattern else zoned.isoformat()
    trace = read(f"time,node\n1970-01-01T00:00:00Z,a\n{written},a\n")
    assert timedelta(microseconds=trace.times[1]) == zoned - datetime(1970, 1, 1, tzinfo=UTC)


awkward = st.text(" \t\n\r\"',;=+-@\\a1é\ufeff\x1a\u2028", max_size=6)
topics = st.text(" \"',;=-@\\/aé\ufeff\u2028", min_size=1, max_size=6)  # no control characters
payloads = st.binary(max_size=6) | awkward.map(str.encode) | st.just(b"\xfb\xff")


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.jsonl", "t.csv.gz"])
@settings(max_examples=40)
@given(messages=st.lists(st.tuples(topics, payloads), min_size=1, max_size=4))
def test_a_recording_gives_back_the_very_messages(tmp_path, name, messages):
    with closing(Recording(tmp_path / name, overwrite=True)) as recording:
        for number, (topic, payload) in enumerate(messages):
            recording.write(1_800_000_000_000_000 + number, topic, payload)
    routed, route = [], Router.route

    def spy(router, topic, payload):
        routed.append((topic, payload))
        return route(router, "in/s/eu/a", b"")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Router, "route", spy)
        trace = read((tmp_path / name).read_bytes())
    assert routed == messages
    assert list(trace.times) == list(range(len(messages)))


def test_a_recording_holds_no_formula_for_a_spreadsheet(tmp_path):
    with closing(Recording(tmp_path / "t.csv")) as recording:
        recording.write(0, "@a", b"=1+1")
    assert (tmp_path / "t.csv").read_text().endswith("""Z","'@a","'=1+1",""\n""")


def test_a_recording_stops_where_replay_would(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "LINES", 4)
    with closing(Recording(tmp_path / "t.csv")) as recording:
        written = [recording.write(0, "in/s/eu/a", payload) for payload in (b"\n", b"", b"")]
    assert written == [True, True, False]
    assert len(read((tmp_path / "t.csv").read_bytes())) == recording.count == 2

"""A trace past a limit is refused by name, and before its rows are read."""

import gzip
import io
import json

import pytest

from tarry.errors import InputError
from tarry.traces import source
from tarry.traces.remarks import Remarks
from tests.support.traces import read, refusal, rows


class Pipe(io.BytesIO):
    def seekable(self):
        return False

    def seek(self, *_):
        raise io.UnsupportedOperation


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("time,node", "1" * 4_000_000 + ",a", "the time is over 128 characters"),
        ("time,node", "1," + "a" * (2**20 + 1), "the location or key is over 1,048,576"),
        ("time,topic", "1," + "a" * 65_536, "the topic is over 65,535"),
        ("time,node", "," * 65_536, "the row has over 65,536 cells"),
    ],
    ids=["time", "location", "topic", "cells"],
)
def test_a_cell_past_its_limit_stops_the_reading_or_is_skipped(header, row, cause):
    content = f"{header}\n{row}\n{row}\n0,in/s/eu/a\n"
    said = refusal(content)
    assert said.startswith(f"trace: line 2: {cause}")
    assert said.endswith("pass --skip-bad-rows")
    assert len(read(content, skip_bad_rows=True)) == 1


def test_only_distinct_locations_count_toward_their_limit(monkeypatch):
    monkeypatch.setattr("tarry.traces.rows.LOCATION_TEXT", 6)
    assert len(read("time,node\n0,abc\n1,def\n2,abc\n")) == 3
    assert "distinct locations" in refusal("time,node\n0,abc\n1,def\n2,g\n")


def test_dates_have_a_limit(monkeypatch):
    monkeypatch.setattr("tarry.traces.times.DATES", 2)
    content = "time,node\n1 May 2026,a\n2 May 2026,a\n2 May 2026,b\n"
    assert len(read(content)) == 3
    assert "over 2 different dates" in refusal(content + "3 May 2026,a\n")


@pytest.mark.parametrize("opener", [io.BytesIO, Pipe])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_whole_is_measured_early_and_then_read_on(monkeypatch, opener, pack):
    monkeypatch.setattr(source, "_UNSURVEYED_LINES", 10)
    lines = [f"{number * 7919 % 100_003},a\n" for number in range(20_000)]
    content = pack("".join(lines).encode())

    def reading():
        return source.read_lines(opener(content), None, Remarks("trace", print, skip=False))

    monkeypatch.setattr(source, "LINES", len(lines))
    assert list(reading()) == lines
    monkeypatch.setattr(source, "LINES", len(lines) - 1)
    seen = []
    with pytest.raises(InputError, match="over the limit of 19,999 lines"):
        seen.extend(reading())
    assert len(seen) == 10


def test_a_json_list_may_be_longer_than_a_line_but_none_of_its_rows(monkeypatch):
    monkeypatch.setattr(source, "LINE_LENGTH", 100)
    listed = [{"time": at, "node": f"n{at}"} for at in range(5_000)]
    assert rows(read(json.dumps(listed))) == [(at, f"n{at}") for at in range(5_000)]
    assert "over 100 characters" in refusal(json.dumps([*listed, {"node": "a" * 200_000}]))

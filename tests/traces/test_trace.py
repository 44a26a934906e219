"""Traces as people have them."""

import gzip
from decimal import Decimal

import pytest

from tarry.traces import source
from tests.support.daemon import stream
from tests.support.traces import LINE, read, refusal, rows

CLEAN = "time,node\n0,café/menü\n1.5,blog\n"
MEANT = [(0, "café/menü"), (1.5, "blog")]
COVERAGE = stream("s", 'cost.model = "coverage"', 'cost.default_weight = "1s"')


FORMS = {
    "clean": CLEAN,
    "semicolons and decimal commas": "time;node\n0;café/menü\n1,5;blog\n",
    "tabs": CLEAN.replace(",", "\t"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "marked": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "a stray byte": "time,node,by\n0,café/menü,".encode() + b"\xe9\n1.5,blog,\n",
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "any case": CLEAN.replace("time,node", " TIME , Location"),
    "a title": "Changes, by time\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "any order": "node,time\nblog,11.5\ncafé/menü,10",
    "slashes": "time,node\n0,/café/menü/\n1.5,/blog\n",
    "joined files": "\ufefftime,node\n0,café/menü\n\ufefftime,node\n1.5,blog\n",
    "json lines": '{"time": 0, "node": ["café", "menü"]}\n\n{"Time": "1.5", "node": "blog"}',
    "messages": "time,topic,payload\n0,in/s/eu/café/menü,{}\n1.5,in/s/eu/blog,\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_means_the_same(form):
    assert rows(read(FORMS[form])) == MEANT


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("-1", "1e1", 11),
        ("1800000000.000001", "1800000001.5", 1.499999),
        ("1800000000000", "1800000001500", 1.5),
        ("1800000000000000", "1800000001500001", 1.500001),
        ("1800000000000000000", "1800000001500001400", 1.500001),
        ("2026-03-01T23:59:59Z", "2026-03-02T00:00:00.5Z", 1.5),
        ("2026-03-01 10:00:00.9999996", "2026-03-01 10:00:02.123456789", 1.123457),
        ("2026-03-01T10:00:00+05:30", "2026-02-28T20:30:01-0800", 1),
        ("2016-12-31T23:59:59Z", "2016-12-31T23:59:60Z", 1),
        ("20260301T100000Z", "2026-03-01T10:00:01,5Z", 1.5),
        ("2009/1/1 3:01", "2009/1/2 13:01", 122_400),
        ("01/Jul/1995:00:00:01 -0400", "[01/Jul/1995:04:00:03 +0000]", 2),
        ("12/03/2026 00:00", "13/03/2026 00:00", 86_400),
        ("3/12/2026 12:00 AM", "3/13/2026 12:00 PM", 129_600),
        ("Sun, 01 Mar 2026 10:00:00 GMT", "Mon, 02 Mar 2026 10:00:00 GMT", 86_400),
    ],
)
def test_times_are_exact_in_every_form(first, second, seconds):
    assert rows(read(f"time\tnode\n{second}\tb\n{first}\ta\n")) == [(0, "a"), (seconds, "b")]


def test_the_guessed_unit_is_told_and_can_be_overruled():
    content, notes = "time,node\n1800000000000,a\n1800000001000,a\n", []
    read(content, notes=notes)
    assert notes[-1] == (
        "trace: times are read as epoch milliseconds from 'time': 2027-01-15T08:00:00Z to "
        "2027-01-15T08:00:01Z; --time-unit names another unit"
    )
    assert read(content, time_unit="us").times[1] == 1_000


def test_dates_that_read_two_ways_get_formats_that_work():
    content = "time,node\n01/02/2026 10:00,a\n02/02/2026 10:00,a\n"
    assert '--time-format "%d/%m/%Y %H:%M" or "%m/%d/%Y %H:%M"' in refusal(content)
    assert rows(read(content, time_format="%d/%m/%Y %H:%M"))[1][0] == 86_400
    assert rows(read(content, time_format="%m/%d/%Y %H:%M"))[1][0] == 31 * 86_400


def test_named_columns_are_joined():
    content = "Day,Hour,From,To\n2026-03-01,10:00,JFK,MIA\n2026-03-01,10:01,LGA,IAH\n"
    trace = read(content, time_columns=["day", "hour"], location_columns=["From", "To"])
    assert rows(trace) == [(0, "JFK/MIA"), (60, "LGA/IAH")]


def test_each_model_reads_its_own_locations():
    assert rows(read("time;position\n0;1.234,5\n", LINE)) == [(0, Decimal("1234.5"))]
    assert rows(read("time,resources\n0,b; a\n", COVERAGE)) == [(0, ("a", "b"))]
    assert len(read("time\n0\n1\n", stream("s", 'cost.model = "fixed"'))) == 2
    assert rows(read("time,location\n0,door\n", LINE + "locations.door = 4")) == [(0, 4)]


def test_keys_come_from_a_column_or_from_the_topic():
    for content in ("time,node,key\n0,a,eu", "time,node,site\n0,a,eu", "time,topic\n0,in/s/eu/a"):
        trace = read(content)
        assert trace.named(trace.requests[0].key) == {"site": "eu"}


def test_a_code_page_is_guessed_aloud_or_named():
    content, notes = "time,node\n0,меню\n".encode("cp1251"), []
    read(content, notes=notes)
    assert "--encoding" in notes[0]
    assert rows(read(content, encoding="cp1251")) == [(0, "меню")]


def test_decomposed_accents_are_kept_and_pointed_out():
    notes = []
    assert rows(read("time,node\n0,cafe\u0301\n", notes=notes)) == [(0, "cafe\u0301")]
    assert "NFD" in notes[0]


def test_bad_rows_are_reported_by_line_and_skipped_only_on_request():
    content = 'A title\ntime,position,why\n0,1,"two\nlines"\nsoon,2,\n\n3,-4,\n4\n,5,\n6,7,\n'
    faults = [
        "  line 5: the time 'soon' is not a number, as the others are",
        "  line 7: the position -4 is negative",
        "  line 8: 1 cell where the header has 3",
        "  line 9: the time is missing",
    ]
    assert refusal(content, LINE).splitlines()[1:] == faults
    notes = []
    assert rows(read(content, LINE, notes, skip_bad_rows=True)) == [(0, 1), (6, 7)]
    assert notes[-1].splitlines() == ["trace: skipped 4 bad rows", *faults]


def test_what_the_daemon_would_not_serve_is_left_out_aloud():
    config = stream("s", 'fields.id = "id"', 'dedupe_window = "10s"') + stream("other")
    sent = [
        (0, "in/s/eu/a", '{"id": 1}'),
        (1, "in/s/eu/b", '{"id": 1}'),
        (2, "in/s/eu/c", "{}"),
        (3, "in/other/eu/d", "{}"),
        (4, "elsewhere", "{}"),
        (20, "in/s/eu/e", '{"id": 1}'),
    ]
    content = "\n".join(f'{{"time": {at}, "topic": "{t}", "payload": {p}}}' for at, t, p in sent)
    assert "--stream: s (4 rows), other (1 row)" in refusal(content, config)
    notes = []
    assert rows(read(content, config, notes, stream="s", time_unit="s")) == [(0, "a"), (20, "e")]
    assert [note.removeprefix("trace: left out ") for note in notes if "left out" in note] == [
        "1 row of the stream other",
        "1 row that no stream subscribes to",
        "1 row that the daemon would reject\n  line 3: the payload has no field id",
        "1 duplicate, as the daemon would",
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "the trace is empty"),
        ("time,node\n", "holds no requests"),
        ("when,node\n0,a\n", "no column 'time' among 'when', 'node'; name one with --time-column"),
        ("time,url\n0,a\n", "name one with --location-column"),
        ("time,node,node\n0,a,b\n", "two columns are named 'node'"),
        ('time,node\n0,"a\n1,b\n', "line 2: the quotes do not match, through line 3"),
        ("time,node\n0,5,a\n", "line 2: 3 cells where the header has 2"),
        ("time\tnode\n1,234\ta\n", "could be 1.234 or 1234"),
        ("time,node\n20260301,a\n", '--time-format "%Y%m%d"'),
        ("time,node\n1.8E+12,a\n", "lost their last digits"),
        ("time,node\n1800000000,a\n1800000001,a\n1800000002000,a\n", "line 4: the time"),
        ("time,node\n2026-02-30T00:00:00Z,a\n", "line 2: '2026-02-30T00:00:00Z' is not a date"),
        ('[{"time": 0, "node": "a"}, {"ti', "the JSON is broken"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-6], "cut short"),
    ],
)
def test_a_refusal_names_its_cause(content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize(
    ("limit", "size"), [("LINES", 3), ("LINE_LENGTH", 12), ("TEXT_LENGTH", 31)]
)
def test_a_trace_may_reach_each_limit_and_not_pass_it(monkeypatch, limit, size):
    monkeypatch.setattr(source, limit, size)
    assert rows(read(CLEAN)) == MEANT
    monkeypatch.setattr(source, limit, size - 1)
    assert "over" in refusal(CLEAN)


def test_when_and_a_list_of_filters_choose_the_requests():
    config = stream("s", 'when = "payload.battery < `20`"').replace(
        '"in/s/{site}/#"', '["in/s/{site}/#", "old/{site}/#"]'
    )
    sent = [(0, "in/s/eu/a", 10), (1, "in/s/eu/b", 90), (2, "old/eu/c", 5)]
    content = "time\ttopic\tpayload\n" + "".join(
        f'{at}\t{topic}\t{{"battery": {level}}}\n' for at, topic, level in sent
    )
    notes = []
    assert rows(read(content, config, notes)) == [(0, "a"), (2, "c")]
    assert "trace: left out 1 row that `when` does not take" in notes


def test_retained_messages_count_only_where_the_stream_accepts_them():
    content = "time,topic,retain\n0,in/s/eu/a,1\n1,in/s/eu/b,0\n"
    assert rows(read(content)) == [(0, "b")]
    assert len(read(content, stream("s", 'retained = "accept"'))) == 2


def test_each_key_may_count_its_own_ids():
    content = 'time\ttopic\tpayload\n0\tin/s/eu/a\t{"id": 1}\n1\tin/s/us/a\t{"id": 1}\n'
    assert len(read(content, stream("s", 'fields.id = "id"'))) == 1
    assert len(read(content, stream("s", 'fields.id = "id"', 'dedupe_by = "key"'))) == 2

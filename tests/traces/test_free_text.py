"""In free text, a bare number is no evidence of a time, and no line with a time is left out."""

import re

import pytest

from tests.support.daemon import stream
from tests.support.traces import read, refusal, rows

FIXED = stream("s", 'cost.model = "fixed"')


def log(form, *lines):
    return "".join(form.format(*line) + "\n" for line in lines)


def seconds(content, **hints):
    return [time / 1e6 for time in read(content, FIXED, **hints).times]


@pytest.mark.parametrize(
    "time",
    ["12-21 09:00:{}.100", "Dec 21 09:00:{}", "09:00:{}", "2026-12-21 09:00:{}", "21/12 09:00:{}"],
)
@pytest.mark.parametrize(
    "numbers",
    [
        ("1702", "2227", "1702"),
        ("2011", "1999", "2020"),
        ("2024", "31337", "7"),
        ("2030", "2031", "2045"),
        ("10.5", "11.5", "12.5"),
        ("1/4", "2/4", "3/4"),
        ("-7", "-3", "-11"),
        ("-1200", "-1217", "+305"),
        ("1700000000", "1700000900", "1800000000"),
    ],
)
def test_a_number_after_the_time_belongs_to_the_message(time, numbers):
    content = log(time + " {} is the reading", *zip(("00", "02", "05"), numbers, strict=True))
    assert seconds(content) == [0, 2, 5]


@pytest.mark.parametrize(
    ("form", "first", "second", "gap"),
    [
        ("Dec 21 09:00:00 {} up again", "2022", "2023", 365 * 86_400),
        ("Sun Dec 21 09:00:00 UTC {} up again", "2022", "2023", 365 * 86_400),
        ("2026-12-21 09:00:00 {} up again", "+0200", "+0100", 3_600),
        ("09:00:00 {} up again", "21.12.2026", "22.12.2026", 86_400),
        ("[{}] usb 1-1: new device", "    1.500000", "   12.000000", 10.5),
        ("{} up again", "1700000000", "1700000007", 7),
    ],
)
def test_a_real_year_offset_date_or_count_is_still_read(form, first, second, gap):
    assert seconds(log(form, [first], [second])) == [0, gap]


@pytest.mark.parametrize(
    ("first", "second", "gap"),
    [
        ("261221 235950", "261222 000010", 20),
        ("261221 23:59:50", "261222 00:00:10", 20),
        ("1221 235950", "1222 000010", 20),
        ("261221235950", "261222000010", 20),
        ("20261221235950", "20261222000010", 20),
        ("20261231", "20270101", 86_400),
        ("095950", "100010", 20),
        ("2026-12-21 1702", "2026-12-21 1704", 120),
        ("17", "20", 3),
        ("0.25", "1.75", 1.5),
    ],
)
@pytest.mark.parametrize("message", ["17 INFO block added", "in/s/eu/a {}"])
def test_a_bare_number_is_refused_and_the_first_flag_named_works(first, second, gap, message):
    content = f"{first} {message}\n{second} {message}\n"
    flag = re.search(r'--time-(format|unit) (?:"(.*?)"|(\w+))', refusal(content, FIXED))
    assert seconds(content, **{f"time_{flag[1]}": flag[2] or flag[3]}) == [0, gap]


def test_a_number_after_a_date_can_be_declared_no_time_of_day():
    content = "2026-12-21 1702 started\n2026-12-22 2227 stopped\n"
    assert '--time-format "%Y-%m-%d" if it is not' in refusal(content, FIXED)
    assert seconds(content, time_format="%Y-%m-%d") == [0, 86_400]


def test_a_date_of_unclear_order_after_the_time_of_day_is_refused():
    content = "09:00:00 21/12/26 up again\n09:00:00 22/12/26 up again\n"
    assert '--time-format "%d/%m/%y %H:%M:%S"' in refusal(content, FIXED)
    assert seconds(content, time_format="%d/%m/%y %H:%M:%S") == [0, 86_400]


def test_the_time_can_be_a_later_word():
    content = "1 2026-12-21T09:00:00Z up again\n2 2026-12-21T09:00:30Z up again\n"
    assert "--time-column N" in refusal(content, FIXED)
    assert seconds(content, time_columns=["2"]) == [0, 30]


def test_a_title_that_starts_with_a_number_is_not_the_form_of_the_times():
    assert seconds("2 events found\n09:00:00 up again\n09:00:07 down again\n") == [0, 7]


def test_every_syslog_line_counts_whatever_its_program_is_called():
    messages = [
        *["cron[12]: start"] * 6,
        "syslogd 1.5.1: restart",
        "Media Helper[77]: scan",
        "launchd[1] (org.cups[5]): exited",
        "-- MARK --",
        "last message repeated 3 times",
    ]
    trace = read(log("Dec 21 09:00:{:02} pi {}", *enumerate(messages)))
    assert [time for time, _ in rows(trace)] == [*range(11)]
    assert [place for _, place in rows(trace)][5:] == [
        "pi/cron",
        "pi/syslogd 1.5.1",
        "pi/Media Helper",
        "pi/launchd",
        "pi",
        "pi",
    ]


def test_a_line_with_another_form_of_time_is_a_bad_row_but_a_stack_trace_is_not():
    content = (
        "Dec 21 09:00:00 up again\n    at main (app.js:12:34)\nDec 21 09:00:09 up again\n"
        "2026-12-21T09:00:10Z up again\n"
    )
    assert re.search(r"1 bad row.*\n  line 4: has a time", refusal(content, FIXED))
    assert seconds(content, skip_bad_rows=True) == [0, 9]


@pytest.mark.parametrize("changed", [{1}, {0, 1, 2}], ids=["one line", "all lines"])
@pytest.mark.parametrize(
    "change",
    [lambda line: f"\x1b[1;32m{line}\x1b[0m", lambda line: line.replace(" ", "\xa0")],
    ids=["colour", "no-break spaces"],
)
def test_colours_and_no_break_spaces_change_nothing(changed, change):
    lines = [f"Dec 21 09:00:0{at} pi cron[12]: start" for at in range(3)]
    content = "\n".join(change(line) if at in changed else line for at, line in enumerate(lines))
    assert rows(read(content)) == [(at, "pi/cron") for at in range(3)]


def test_commas_in_the_messages_do_not_hide_a_compact_time():
    content = "261221 235950 INFO took, 5\n261222 000010 INFO took, 7\n"
    assert '--time-format "%y%m%d %H%M%S"' in refusal(content, FIXED)
    assert seconds(content, time_format="%y%m%d %H%M%S") == [0, 20]


def test_a_compact_time_in_two_columns_is_not_read_as_seconds():
    content = "261221\t235950\tup\n261222\t000010\tdown\n"
    assert '"%y%m%d %H%M%S" --time-column 1 --time-column 2' in refusal(content, FIXED)
    assert seconds(content, time_format="%y%m%d %H%M%S", time_columns=["1", "2"]) == [0, 20]
    assert seconds(content, time_unit="s") == [0, 1]


def test_a_process_id_after_a_day_and_a_month_is_not_a_year():
    content = "21 Dec 1702 up again\n22 Dec 2227 down again\n"
    assert "may not be a time" in refusal(content, FIXED)
    assert seconds(content, time_format="%d %b") == [0, 86_400]


def test_lines_with_no_known_time_are_refused_and_a_format_reads_them():
    content = "I1221 09:00:00 up again\nI1221 09:00:04 down again\n"
    assert "describe it with --time-format" in refusal(content, FIXED)
    assert seconds(content, time_format="I%m%d %H:%M:%S") == [0, 4]

"""Times as programs print them."""

import re
import shlex
from datetime import date

import pytest

from tarry.errors import InputError
from tests.support.traces import read, refusal

DAY = 86_400


def column(*times):
    return "time\tnode\n" + "".join(f"{time}\tn{row}\n" for row, time in enumerate(times))


def seconds(content, **options):
    """Each row's time since the earliest, in the file's order."""
    trace = read(content, **options)
    found = {it.footprint.location: at for at, it in zip(trace.times, trace.requests, strict=True)}
    return [found[name] / 1e6 for name in sorted(found)]


@pytest.mark.parametrize(
    "written",
    [
        "Mon Dec 21 21:05:07 2020",
        "Mon Dec 21 22:05:07 CET 2020",
        "Mon 21 Dec 2020 09:05:07 PM UTC",
        "Mon Dec 21 22:05:07 +0100 2020",
        "Mon Dec 21 2020 22:05:07 GMT+0100 (Central European Standard Time)",
        "Monday, December 21, 2020 at 4:05:07 PM EST",
        "Monday, 21-Dec-20 21:05:07 GMT",
        "December 21st 2020, 21:05:07.000",
        "Dec 21, 2020, 9:05:07\u202fPM",
        "Dec 21 2020  9:05:07:000PM",
        "21-DEC-20 09.05.07.000000 PM",
        "21-DEC-20 09.05.07.000000000 PM +00:00",
        "21. Dezember 2020 um 21:05:07",
        "21 déc. 2020 21:05:07",
        "21 de diciembre de 2020 21:05:07",
        "21.12.2020, 21:05:07",
        "21.12.2020 21.05.07",
        "12/21/2020 9:05:07 p.m.",
        "21:05:07 21/12/2020",
        "21:05:07 2020-12-21",
        "2020-Dec-21 21:05:07",
        "2020-12-21-21.05.07.000000",
        "2020-12-21_21-05-07",
        "2020-12-21T21-05-07Z",
        "2020:12:21 21:05:07",
        "2020/12/21 - 21:05:07",
        "2020年12月21日 21:05:07",
        "20201221-21:05:07.000",
        "20201221_210507",
        "2020-12-21 22:05:07+01",
        "2020-12-21 22:05:07.0000000 +01:00",
        "2020-12-21 22:05:07 +0100 CET m=+0.001",
        "2020-12-21 18:05:07 -0300 -03",
        "2020-12-21 13:05:07 PST",
        "2020-12-21 22:05:07 UTC+1",
        "2020-12-21 22:05:07 Europe/Berlin",
        "2020-12-21T22:05:07+01:00[Europe/Berlin]",
        "2020-12-21T22:05:07.000000Z+0100",
        "12/21/20 09:05:07 PMZ",
        "20201221T160507−05:00",
        "2020-12-21 22:05:07 +0100 cet",
        "2020-12-21t21:05:07z",
        "21/Dec/20:21:05:07 +0000",
    ],
)
def test_each_spelling_is_the_same_instant(written):
    assert seconds(column("2020-12-21T21:05:00Z", written)) == [0, 7]


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (("Dec  1 09:00:00", "Dec  2 09:00:30"), [0, DAY + 30]),
        (("Dec 31 23:59:50", "Jan  1 00:00:10"), [0, 20]),
        (("Dec 31 23:59:58", "Jan 1 00:00:01", "Dec 31 23:59:59", "Jan 1 00:00:02"), [0, 3, 1, 4]),
        (
            ("Jan 1 00:00:10", "Jan 1 00:00:00", "Dec 31 23:59:50", "Dec 31 23:59:40"),
            [30, 20, 10, 0],
        ),
        (("Feb 28 12:00:00", "Feb 29 12:00:00", "Mar 1 12:00:00"), [0, DAY, 2 * DAY]),
        (("Mar 1 00:00:00", "Nov 1 00:00:00"), [0, 245 * DAY]),
        (("12-31 23:59:59.500", "01-01 00:00:00.000"), [0, 0.5]),
        (("Thu 31 Dec 23:59", "Fri 1 Jan 00:01"), [0, 120]),
        (("23:59:50", "00:00:10"), [0, 20]),
        (("11:59 PM", "12:01 AM"), [0, 120]),
        (("09:00", "22:00", "08:00", "21:00", "07:00"), [h * 3_600 for h in (0, 13, 23, 36, 46)]),
        (("23:59:58", "00:00:01", "23:59:59", "00:00:02"), [0, 3, 1, 4]),
        (("00:00:10", "00:00:00", "23:59:50", "23:59:40"), [30, 20, 10, 0]),
        (("09:00:30", "09:00:00"), [30, 0]),
        (("23:59:50+01:00", "00:00:10+01:00"), [0, 20]),
    ],
)
def test_the_order_of_rows_supplies_a_missing_year_or_date(times, expected):
    notes = []
    assert seconds(column(*times), notes=notes) == expected
    assert any("the times have no" in note for note in notes)


def test_a_log_with_no_year_is_of_the_past():
    notes = []
    read(column("Jan 1 00:00:00"), notes=notes)
    assert any(f"taken to be of {date.today().year}" in note for note in notes)


def test_shuffled_times_with_no_date_are_refused():
    assert "put the rows in order" in refusal(column("10:00", "06:00", "23:00", "01:00", "02:00"))


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (("2026-03-29 01:59:00", "2026-03-29 03:01:00"), [0, 2]),
        (("2026-10-25 01:59:00", "2026-10-25 03:00:00"), [0, 121]),
        (("2026-10-25 02:30:00", "2026-10-25 02:10:00", "2026-10-25 03:00:00"), [0, 40, 90]),
        (tuple(f"2026-10-25 02:{at}:00" for at in ("01", "00", "59", "58")), [3, 2, 1, 0]),
        (("25.10.2026 02:59", "25.10.2026 02:00", "31.10.2027 02:59", "31.10.2027 02:00"),
         [0, 1, 371 * 1_440, 371 * 1_440 + 1]),
        (("2026-10-25 02:10:00 CEST", "2026-10-25 02:20:00 CET"), [0, 70]),
        (("2026-07-01T10:00:00Z", "2026-07-01T12:01:00"), [0, 1]),
    ],
)  # fmt: skip
def test_a_zone_brings_its_daylight_saving(times, expected):
    assert seconds(column(*times), time_zone="europe/berlin") == [60 * it for it in expected]


def test_a_zone_that_is_unknown_gets_a_suggestion():
    assert "such as America/New_York" in refusal(column("0"), time_zone="New York")
    assert "unknown" in refusal(column("0"), time_zone="../etc")


def test_a_zone_name_that_means_several_places_needs_one():
    content = column("2026-10-25 01:10:00 IST", "2026-10-25 01:20:00 GMT")
    assert "name a place that uses it with --time-zone" in refusal(content)
    assert seconds(content, time_zone="Europe/Dublin") == [0, 4_200]
    assert seconds(column("2026-10-25 01:10:00 IST", "2026-10-25 01:20:00 IST")) == [0, 600]


@pytest.mark.parametrize(
    "times",
    [
        ("2026-12-21T09:00:00Z", "2026-12-21T09:00:02Z", "1970-01-01T00:00:00Z"),
        ("2026-12-21 09:00:00", "2026-12-21 09:00:02", "0000-00-00 00:00:00"),
        ("2026-12-21 09:00:00", "2026-12-21 09:00:02", "9999-12-31 23:59:59"),
        ("12/21/2026 09:00:00", "12/21/2026 09:00:02", "12/30/1899 00:00:00"),
        ("1800000000", "1800000002", "0"),
        ("2026-12-21 09:00:00", "2026-12-21 09:00:02", "09:00:05"),
        ("2026-12-21 09:00:00", "2026-12-21 09:00:02", "Dec 21 09:00:05"),
        ("2026-12-21 09:00:00", "2026-12-21 09:00:02", "Dec 2026"),
        ("2026-12-21 09:00:00", "2026-12-21 09:00:02", "NULL"),
    ],
)
def test_a_time_that_is_unset_or_unlike_the_others_is_a_bad_row(times):
    assert "1 bad row; fix them, or pass --skip-bad-rows\n  line 4: " in refusal(column(*times))
    assert seconds(column(*times), skip_bad_rows=True) == [0, 2]


@pytest.mark.parametrize(
    ("times", "said"),
    [
        (("Mon Dec 21 09:00:00 2026 +0100",),
         """"%a %b %d %H:%M:%S %Y %z" from 'time': 2026-12-21T08:00:00Z"""),
        (("12/21/2026 9:00 PM",), """"%m/%d/%Y %I:%M %p" from 'time': 2026-12-21T21:00:00Z"""),
        (("23:00:00", "00:30:00"), """"%H:%M:%S" from 'time': 23:00:00 to 00:30:00 on day 2"""),
        (("100", "0.5"), "seconds from 'time': 0.5s to 100s"),
    ],
)  # fmt: skip
def test_the_format_and_the_first_and_last_time_are_told(times, said):
    notes = []
    read(column(*times), notes=notes)
    assert f"trace: times are read as {said}" in notes[-1]


FIXES = {
    "day or month": (column("01/02/2026 10:00", "02/02/2026 10:00"), [DAY, 31 * DAY]),
    "with a weekday": (column("Sun 01/02/2026 1:00 pm", "Mon 02/02/2026 1:00 pm"), [DAY, 31 * DAY]),
    "with a zone": (column("01/02/2026 10:00 CET", "02/02/2026 10:00 CET"), [DAY, 31 * DAY]),
    "with a short offset": (column("01.02.2026 10:00+01", "02.02.2026 10:00+01"), [DAY, 31 * DAY]),
    "fractions": (column("1/2/2026 10:00:00", "2/2/2026 10:00:00.5"), [DAY + 0.5, 31 * DAY + 0.5]),
    "a bare midnight": (column("01/02/2026", "02/02/2026 00:01"), [DAY + 60, 31 * DAY + 60]),
    "a short year": (column("01/02/03 10:00", "02/02/03 10:00"), [DAY, 31 * DAY, 365 * DAY]),
    "no year": (column("03/04 10:00", "04/04 10:00"), [DAY, 31 * DAY]),
    "digits": (column("20261221235950", "20261222000010"), [20]),
    "digits to the millisecond": (column("20261221235959900", "20261222000000100"), [0.2]),
    "a spreadsheet's days": (column("46377.25", "46377.5"), [DAY / 4, 0.25]),
    "Julian days": (column("2461031.25", "2461031.5"), [DAY / 4, 0.25]),
    "lost digits": (column("1.8E+12", "1.9E+12"), [1e8]),
    "two columns": (
        "A,B C,node\n2026-12-21 09:00,2026-12-21 09:00,a\n2026-12-21 09:01,2026-12-21 09:02,b",
        [60, 120],
    ),
    "two dates": (
        "born,died,time,node\n2026-12-21,2026-12-21,09:00,a\n2026-12-21,2026-12-22,09:01,b",
        [60, DAY + 60],
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", FIXES)
def test_every_fix_that_a_refusal_offers_works(case):
    content, spans = FIXES[case]
    found = []
    for fix in re.search("pass (--.*?)( to use.*)?$", refusal(content))[1].split(" or "):
        words = shlex.split(fix if fix.startswith("--") else f"--time-format {fix}")
        if words[0] == "--time-column":
            found.append(seconds(content, time_columns=words[1::2])[1])
        elif words[1:]:
            found.append(seconds(content, **{words[0][2:].replace("-", "_"): words[1]})[1])
    assert found == spans


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("Date,Time", "12/21/2026,11:59:50 PM", "12/23/2026,12:00:10 AM"),
        ("Time,Date", "23:59:50,2026-12-21 00:00:00", "00:00:10,2026-12-23 00:00:00"),
        ("Date,Time", "20261221,23:59:50", "20261223,00:00:10"),
        ("Date,Time", "20261221,235950", "20261223,000010"),
        ("Date,Time", "Dec 21,23:59:50", "Dec 23,00:00:10"),
        ("day,month,year,time", "21,12,2026,23:59:50", "23,12,2026,00:00:10"),
        ("timestamp,hour", "2026-12-21,23:59:50", "2026-12-23,00:00:10"),
        ("born,date,time", "1990-01-01,2026-12-21,23:59:50", "1990-01-01,2026-12-23,00:00:10"),
    ],
)
def test_a_time_of_day_is_joined_to_its_date(header, first, second):
    assert seconds(f"{header},node\n{first},a\n{second},b\n") == [0, DAY + 20]


def test_a_unit_or_a_format_shows_which_column_is_meant():
    content = "time,timestamp,node\n{},01/02/2026 09:00,a\n{},02/02/2026 09:00,b\n"
    assert seconds(content.format(5, 7), time_unit="ms") == [0, 0.002]
    assert seconds(content.format(5, 7), time_format="%d/%m/%Y %H:%M") == [0, DAY]
    assert seconds(content.format("9h00", "9h01"), time_format="%Hh%M") == [0, 60]


def test_skipping_is_not_offered_where_it_would_leave_nothing():
    said = refusal(column("soon", "later"))
    assert "no requests for the stream s, and 2 bad rows\n  line 2: 'soon'" in said


def test_old_times_are_not_taken_for_unset():
    assert seconds(column("1900-01-01 09:00:00", "1900-01-01 09:00:02")) == [0, 2]
    assert len(read(column("1857-01-09", "1970-01-01", "1989-10-17"))) == 3


def test_a_format_with_no_year_rolls_over_too():
    assert seconds(column("31|12 23h59", "01|01 00h01"), time_format="%d|%m %Hh%M") == [0, 120]


def test_a_format_that_does_not_fit_is_no_hint():
    with pytest.raises(InputError, match="does not fit --time-format"):
        read(column("2026-12-21 09:00:00"), time_format="%d/%m/%Y")

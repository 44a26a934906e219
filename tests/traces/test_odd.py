"""Small logs in everyday forms, through the command. odd/expected.json has each one's answer."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from tarry.cli import tarry
from tarry.errors import InputError

ODD = Path(__file__).parent / "odd"
EXPECTED = json.loads((ODD / "expected.json").read_text())
REFUSED = {
    "excel_serial.csv": "--time-unit d",
    "mosquitto_v.txt": "no times.*tarry record.*-F %j",
    "compact_date.log": 'pass --time-format "%y%m%d %H%M%S"',
}


def replay(name, *flags):
    """The count, the span, and what was said."""
    options = "--policy", "immediate", "--json", "--schedule"
    config = ODD / EXPECTED[name].get("config", "tarry.toml")
    arguments = ["replay", str(ODD / name), "-c", str(config), *options, *flags]
    result = CliRunner().invoke(tarry, arguments, catch_exceptions=False)
    answer = json.loads(result.stdout)
    return answer["requests"], answer["policies"][0]["schedule"][-1]["opened"], result.stderr


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - REFUSED.keys()))
def test_the_count_and_the_span(name):
    expected = EXPECTED[name]
    requests, span, said = replay(name, *expected.get("flags", []))
    assert (requests, span) == (expected["requests"], expected["span"])
    assert "times are read as " in said


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_cause(name):
    assert EXPECTED[name]["refusal"]
    with pytest.raises(InputError, match=REFUSED[name]):
        replay(name)


def test_the_format_that_a_refusal_names_works():
    assert replay("compact_date.log", "--time-format", "%y%m%d %H%M%S")[:2] == (3, 20)


def test_a_clock_that_steps_back_is_pointed_out():
    assert "the clock steps back" in replay("dst_local.csv")[2]


def test_an_unset_time_is_a_bad_row():
    with pytest.raises(InputError, match=r"line 4: .* never set"):
        replay("zero_time.csv")

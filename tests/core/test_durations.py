import decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tarry.core.durations import LONGEST, duration, spell


@pytest.mark.parametrize(
    ("written", "micros"),
    [
        ("250ms", 250_000),
        ("1.5s", 1_500_000),
        ("1h30m", 5_400_000_000),
        (" 1H 30m ", 5_400_000_000),
        ("1d", 86_400_000_000),
        ("7µs", 7),
        (0.1, 100_000),
        (1e-5, 10),
        ("2", 2_000_000),
        (0, 0),
    ],
)
def test_reading(written, micros):
    assert duration(written) == micros


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("-1s", "negative"),
        ("36501d", "100 years"),
        ("1e999", "100 years"),
        ("0.1us", "shorter than a microsecond"),
        ("1" * 65, "too long"),
        *(
            (bad, "not a duration")
            for bad in ("", "s", "1h30", "2 weeks", "1.2.3s", "1,5s", float("nan"), True)
        ),
    ],
)
def test_refusing(written, words):
    with pytest.raises(ValueError, match=words):
        duration(written)


@given(st.integers(0, LONGEST) | st.integers(0, 10**5).map(lambda n: n * 10**6))
def test_a_spelled_duration_reads_back(micros):
    assert duration(spell(micros)) == micros


def test_the_programs_decimal_context_changes_nothing():
    with decimal.localcontext(prec=6, rounding=decimal.ROUND_UP, traps=[decimal.Inexact]):
        assert duration("1234.567891") == duration("20m34.567891s") == 1_234_567_891
        assert spell(1_234_567_891) == "1234.567891s"

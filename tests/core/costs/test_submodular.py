import math

import pytest

from tarry.core.costs.python import PythonCost
from tarry.core.costs.submodular import counterexample

PRICES = {"bolts": 3, "nuts": 1}


@pytest.mark.parametrize(
    "function",
    [
        len,
        lambda counts: math.sqrt(counts.total()),
        lambda counts: 1.4e-6 * counts.total(),  # each step rounds to 1 µs or to 2
        lambda counts: sum(1e6 / 3 * count for count in counts.values()),
        lambda counts: max(map(float, counts)),  # raises on no requests, and on most guesses
    ],
)
def test_a_sound_function_has_none(function):
    assert counterexample(PythonCost(function), []) is None


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (
            lambda counts: 2 + len(counts),
            "not normalized: a batch of no requests costs 2s, and must cost 0",
        ),
        (
            lambda counts: counts["a"] * (1 if counts["a"] < 100 else 0.5),
            "not monotone: {'a': 99} costs 99s, but the larger {'a': 100} costs 50s",
        ),
        (
            lambda counts: math.ceil(counts["a"] / 12),
            "not submodular: one more 'a' adds 0s to {'a': 11}, but 1s to the larger {'a': 12}",
        ),
        (
            lambda counts: 0 * (1 / (counts["a"] - 3)),
            "no price for {'a': 3}: the cost function raised ZeroDivisionError: division by zero",
        ),
    ],
)
def test_a_breach_is_told_in_the_fewest_requests(function, text):
    assert counterexample(PythonCost(function), ["a"]) == text


def test_the_locations_of_the_stream_and_of_the_function_are_both_tried():
    def function(counts):
        return len(counts) + 5 * ("oil" in counts and "water" in counts)

    assert counterexample(PythonCost(function), []) is None
    found = counterexample(PythonCost(function, ["oil"]), ["water"])
    assert found.startswith("not submodular")
    assert found == counterexample(PythonCost(function, ["oil"]), ["water"])


def test_a_function_that_refuses_every_sample_is_not_passed_in_silence():
    model = PythonCost(lambda counts: sum(PRICES[part] for part in counts))
    assert counterexample(model, []).startswith("not checked")
    assert counterexample(model, ["nuts"]) is None

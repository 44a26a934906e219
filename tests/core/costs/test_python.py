"""The python model: the function's arguments, and the handling of a function that misbehaves."""

import math
import random
import sys
from decimal import Decimal
from fractions import Fraction

import msgspec
import pytest

from tarry import Batcher, Envelope, optimum
from tarry.core.costs.model import BadLocationError
from tarry.core.costs.python import PYTHON_PIECES, START_PIECES, PythonCost
from tests.support.cases import run


def nested(depth):
    return [nested(depth - 1)] if depth else 0


def unprintable():
    raise type("OddError", (Exception,), {"__str__": lambda self: 1 / 0})


NONSENSE = [
    (lambda: {}["part"], "raised KeyError: 'part'"),
    (lambda: sys.exit("a\nb"), "raised SystemExit: a b"),
    (lambda: (_ for _ in ()).throw(GeneratorExit), "raised GeneratorExit"),
    (unprintable, "raised OddError"),
    (lambda: -1, "returned -1"),
    (lambda: math.nan, "returned nan"),
    (lambda: math.inf, "returned inf"),
    (lambda: 10**400, "OverflowError"),
    (lambda: None, "returned None"),
    (lambda: True, "returned True"),
    (lambda: ("2s", {}), "returned '2s'"),
    (lambda: (1, 2, 3), r"returned \(1, 2, 3\)"),
    (lambda: (1, {"a"}), "not JSON"),
    (lambda: (1, [math.nan]), "not JSON"),
    (lambda: (1, "\ud800"), "not JSON"),
    (lambda: (1, nested(33)), "deeper than 32"),
]


@pytest.mark.parametrize(
    ("location", "text"),
    [
        ("a/b", "a/b"),
        (["a", "b"], "a/b"),
        (7, "7"),
        (Decimal("2.50"), "2.50"),
        (None, ""),
        ({"b": Decimal("2.5"), "a": [True]}, '{"a":[true],"b":2.5}'),
    ],
)
def test_the_function_gets_each_location_as_text_with_its_count(location, text):
    [batch] = run(PythonCost(lambda counts: (1, counts)), [(0, location), (1, location)])
    assert batch.service == {text: 2}


@pytest.mark.parametrize("answer", [1.5, Decimal("1.5"), Fraction(3, 2), (1.5, {}), [1.5, {}]])
def test_a_cost_is_any_number_of_seconds_with_or_without_a_service(answer):
    [batch] = run(PythonCost(lambda _: answer), [(0, "a")])
    assert (batch.service_cost, batch.service) == (1_500_000, {})


@pytest.mark.parametrize(("answer", "words"), NONSENSE)
def test_nonsense_about_one_request_rejects_it(answer, words):
    with pytest.raises(BadLocationError, match=words):
        PythonCost(lambda _: answer()).footprint("a")


@pytest.mark.parametrize(("answer", "words"), NONSENSE)
def test_nonsense_about_a_batch_rejects_the_newcomer_and_spares_the_rest(answer, words):
    model = PythonCost(lambda counts: answer() if {"a", "b"} <= {*counts} else (1, sorted(counts)))
    cover = model.cover()
    cover.add(model.footprint("a"))
    with pytest.raises(BadLocationError, match=words):
        cover.gain(model.footprint("b"))
    cover.add(model.footprint("c"))
    assert (cover.cost, cover.service()) == (1_000_000, ["a", "c"])


def test_a_failure_that_nobody_checked_for_costs_the_sum_and_names_no_service():
    model = PythonCost(lambda counts: (1, "one") if counts.total() == 1 else 1 / 0)
    requests = [(0, "a"), (0, "b"), (5, "c")]
    [batch] = run(model, requests)
    assert (batch.count, batch.service_cost, batch.service) == (3, 3_000_000, None)
    assert optimum(model, requests).cost == 3_000_000


def test_the_service_that_was_checked_is_the_one_served():
    answers = iter([(1, "alone"), (1, "checked")])
    model = PythonCost(lambda _: next(answers))
    footprint, cover = model.footprint("a"), model.cover()
    cover.gain(footprint)
    cover.add(footprint)
    assert cover.service() == "checked"


def test_a_function_may_change_its_argument_and_reuse_its_service():
    shared = {}

    def function(counts):
        shared["count"] = counts.total()
        counts.clear()
        return 1, shared

    batches = run(PythonCost(function), [(0, "a"), (1, "a"), (10**7, "a")])
    assert [batch.service for batch in batches] == [{"count": 2}, {"count": 1}]


def test_gains_bound_a_service_that_grows_and_shrinks():
    services = ["é" * 9, 1, [1.5e-5] * 20, {1: "\x00\n😀" * 30}, nested(32), [1e22, 1e-7] * 99]
    model = PythonCost(lambda counts: (1, services[counts.total() - 1]))
    cover, footprint, room = model.cover(), model.footprint("a"), 0
    for _ in services:
        room += cover.gain(footprint).other_bytes
        cover.add(footprint)
        assert len(msgspec.json.encode(cover.service())) <= room
    assert room < 2 * len(msgspec.json.encode(cover.service()))


@pytest.mark.parametrize(
    "function",
    [
        lambda counts: 7e-6 * math.sqrt(counts.total()) + 1.4e-6 * counts["a"],
        lambda counts: 1e-6 * counts.total() ** 2,
        lambda counts: 1e-6 * (20 - counts.total() % 7 * 3),
    ],
    ids=["rounded", "not submodular", "not monotone"],
)
@pytest.mark.parametrize("theta", [0.25, 1])
def test_deadlines_never_fall_whatever_the_function(function, theta):
    batcher, draw, now, before = (
        Batcher(PythonCost(function), Envelope(theta)),
        random.Random(0),
        0,
        0,
    )
    for _ in range(1_000):
        now += draw.randint(0, 6)
        if batcher.add(now, draw.choice("ab")) and batcher.next_deadline is None:
            before = 0  # the footprint limit served it
            continue
        assert batcher.next_deadline >= before
        before = batcher.next_deadline


def test_many_locations_meet_the_footprint_limit():
    batches = run(PythonCost(lambda _: 1), [(now, str(now)) for now in range(1_000)])
    assert (batches[0].reason, batches[0].count) == ("footprint", PYTHON_PIECES - START_PIECES)


def test_many_live_starts_meet_the_footprint_limit_so_calls_are_bounded():
    calls = []

    def function(counts):
        calls[-1] += 1
        return 1_000 * ("costly" in counts) + 1e-5 * ("cheap" in counts)

    batcher, served = Batcher(PythonCost(function)), []
    for number in range(100):
        calls.append(0)
        served += batcher.add(11 * number, "cheap" if number else "costly")
    assert (served[0].reason, served[0].count) == ("footprint", 91)
    assert max(calls) <= 91

"""How each built-in model prices a location, and the service that it gives."""

import json
from decimal import Decimal, Inexact, localcontext
from enum import Enum, IntEnum, StrEnum

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tarry import Coverage, Fixed, Line, Tree
from tarry.core.capacity import CACHED_LOCATIONS
from tarry.core.costs.model import BadLocationError
from tests.support.cases import MODELS, cases, run

TREE = Tree(setup=100, levels=[10, 1], edges={"shop/cart": 50})
LINE = Line(setup=100, per_unit=10)
COVERAGE = Coverage(setup=100, weights={"a": 10, "b": 0, "7": 1})


@pytest.mark.parametrize(
    ("model", "locations", "cost", "service"),
    [
        (Fixed(setup=100), ["a", None], 100, {}),
        (
            TREE,
            ["shop/cart/7", ["shop"], "/shop-2//x/", "shop"],
            171,
            {
                "nodes": ["shop", "shop-2", "shop-2/x", "shop/cart", "shop/cart/7"],
                "targets": ["shop", "shop-2/x", "shop/cart/7"],
                "roots": ["shop", "shop-2/x"],
            },
        ),
        (TREE, ["", None], 100, {"nodes": [], "targets": [""], "roots": [""]}),
        (LINE, [1, " 4.0 ", Decimal("2.5")], 140, {"reach": 4}),
        (LINE, ["2.5e-1", 0], 102, {"reach": 0.25}),
        (COVERAGE, [["b", "a", "a"], "a", 7, []], 111, {"resources": ["7", "a", "b"]}),
    ],
)
def test_cost_and_service(model, locations, cost, service):
    [batch] = run(model, [(0, location) for location in locations])
    assert (batch.service_cost, batch.service) == (cost, service)


@pytest.mark.parametrize(
    ("model", "location", "words"),
    [
        (TREE, "a/" * 65, "deeper than 64"),
        (TREE, "a" * 3_000, "longer than"),
        (TREE, {"a": 1}, "must be text"),
        (LINE, -1, "negative"),
        (LINE, "1e999", "beyond"),
        *((LINE, bad, "must be a number") for bad in (float("nan"), "inf", None, True, [1], "")),
        (COVERAGE, "c", "no default_weight"),
        (COVERAGE, [str(name) for name in range(10_001)], "more than 10000"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_location_is_refused_with_the_reason(model, location, words):
    with pytest.raises(BadLocationError, match=words):
        model.footprint(location)


@given(st.lists(st.lists(st.sampled_from(["a", "a-b", "a b", "ab", "é"]), max_size=4), min_size=1))
def test_roots_are_the_targets_with_no_target_above_them(locations):
    cover = TREE.cover()
    for location in locations:
        cover.add(TREE.footprint(location))
    topmost = [it for it in locations if not any(it[:n] in locations for n in range(len(it)))]
    assert cover.service()["roots"] == sorted({"/".join(it) for it in topmost})


def size(value):
    return len(json.dumps(value, separators=(",", ":")))


@pytest.mark.parametrize("kind", sorted(MODELS.keys() - {"line"}))  # a reach has no names
def test_gains_bound_the_growth_of_the_service(kind):
    for case in cases(kind, 30, 30, free=True):
        cover = case.model.cover()
        room = size(cover.service())
        for _, location in case.requests:
            footprint = case.model.footprint(location)
            gain = cover.gain(footprint)
            room += sum(size(name) + 1 for name in gain.names) + gain.other_bytes
            cover.add(footprint)
            assert size(cover.service()) <= room, case


def test_the_cache_of_locations_is_bounded():
    model = Fixed(setup=1)
    for number in range(CACHED_LOCATIONS + 10):
        model.footprint(str(number))
    assert 0 < len(model._known) <= CACHED_LOCATIONS


def test_a_line_is_exact_whatever_the_programs_decimal_context():
    with localcontext(prec=6, traps=[Inexact]):
        [batch] = run(Line(per_unit=1_000_001), [(0, "1234.5678")])
    assert (batch.service_cost, batch.service) == (1_234_569_035, {"reach": 1234.5678})


@pytest.mark.parametrize(
    "member",
    [StrEnum("E", {"A": "7"}).A, Enum("E", {"A": "7"}, type=str).A, IntEnum("E", {"A": 7}).A],
    ids=["StrEnum", "str-Enum", "IntEnum"],
)
def test_an_enum_is_the_location_that_its_value_is(member):
    for kind, weights in [
        (Fixed, {}),
        (Tree, {"edges": {member: 3}}),
        (Line, {"per_unit": 3}),
        (Coverage, {"weights": {"7": 3}}),
    ]:
        footprint = kind(**weights).footprint(member)  # a new model has nothing cached
        assert repr(footprint) == repr(kind(**weights).footprint("7"))
    assert COVERAGE.footprint([member, "a"]).cost == 111

import json
import random
import re
from statistics import mean

import pytest

from tarry import Batcher, Coverage, Fixed, Line, Tree
from tarry.core.costs.learn import Learner
from tarry.core.costs.python import PythonCost
from tarry.core.durations import LONGEST, SECOND, duration


def _scaled(scale, *seconds):
    return [round(scale * it * SECOND) for it in seconds]


def fixed(scale=1):
    return Fixed(setup=_scaled(scale, 2)[0])


def tree(scale=1):
    setup, *levels = _scaled(scale, 2, 0.5, 0.1)
    return Tree(setup=setup, levels=levels)


def line(scale=1):
    setup, per_unit = _scaled(scale, 2, 0.05)
    return Line(setup=setup, per_unit=per_unit)


def coverage(scale=1):
    setup, default = _scaled(scale, 2, 0.3)
    return Coverage(setup=setup, default_weight=default)


LOCATIONS = {
    fixed: lambda draw: None,
    tree: lambda draw: f"{draw.randrange(6)}/{draw.randrange(8)}",
    line: lambda draw: round(draw.expovariate(1 / 20), 2),
    coverage: lambda draw: str(draw.randrange(25)),
}
every_model = pytest.mark.parametrize("kind", LOCATIONS)


def batch_of(model, locations):
    batcher = Batcher(model)
    free = [batch for location in locations for batch in batcher.add(0, location)]
    return (batcher.flush(0) or free)[0]


class Handler:
    """Takes a batch's cost under `truth`, give or take 15%, and stalls once in 20 commands."""

    def __init__(self, kind, seed, *, sizes=(1, 20), noise=0.15, stalls=0.05, per_request=0):
        self.kind, self.truth, self.draw = kind, kind(), random.Random(seed)
        self.sizes, self.noise, self.stalls, self.per_request = sizes, noise, stalls, per_request

    def locations(self):
        return [LOCATIONS[self.kind](self.draw) for _ in range(self.draw.randint(*self.sizes))]

    def teach(self, learner, commands):
        """Returns how often the learner changed its model."""
        changes = 0
        for _ in range(commands):
            batch, before = batch_of(self.truth, self.locations()), learner.model
            took = batch.service_cost + self.per_request * batch.count
            took *= self.draw.lognormvariate(0, self.noise)
            if self.draw.random() < self.stalls:
                took *= self.draw.uniform(5, 30)
            learner.observe(learner.counts(batch), round(took))
            changes += learner.model is not before
        return changes

    def ratio(self, model):
        """A usual batch's cost under the model, over its true cost."""
        usual = [self.locations() for _ in range(10)]
        costs = [mean(batch_of(m, it).service_cost for it in usual) for m in (model, self.truth)]
        return costs[0] / costs[1]


@every_model
@pytest.mark.parametrize("off", [50, 1 / 50])
@pytest.mark.parametrize("sizes", [(1, 20), (9, 11)])
def test_a_guess_fifty_times_off_is_right_after_forty_commands(kind, off, sizes):
    for seed in range(3):
        handler, learner = Handler(kind, seed, sizes=sizes), Learner(kind(off), 1, {})
        handler.teach(learner, 40)
        assert handler.ratio(learner.model) == pytest.approx(1, abs=0.2)
        assert learner.commands == 40


@every_model
def test_it_follows_a_handler_that_becomes_three_times_slower_and_recovers(kind):
    handler, learner = Handler(kind, 1), Learner(kind(), 1, {})
    handler.teach(learner, 100)
    for scale in (3, 1):
        handler.truth = kind(scale)
        handler.teach(learner, 25)
        assert handler.ratio(learner.model) == pytest.approx(1, abs=0.2)


@every_model
@pytest.mark.parametrize(("noise", "changes"), [(0.15, 1), (0.5, 3)])
def test_it_does_not_flap_on_a_steady_handler(kind, noise, changes):
    handler, learner = Handler(kind, 2, noise=noise), Learner(kind(50), 1, {})
    handler.teach(learner, 60)
    assert handler.teach(learner, 300) <= changes


@every_model
def test_a_restart_goes_on_where_it_left_off(kind):
    handler, learner = Handler(kind, 3), Learner(kind(50), 1, {})
    handler.teach(learner, 40)
    again = Learner(kind(50), 1, json.loads(json.dumps(learner.memory())))
    assert (again.commands, again.measured()) == (40, learner.measured())
    assert again.model.written() == learner.model.written()
    assert again.memory() == learner.memory()


def test_a_steady_handler_keeps_the_model_that_was_guessed_right():
    guess = tree()
    learner = Learner(guess, 1, {})
    assert learner.measured() == learner.memory() == {}
    assert Handler(tree, 4, noise=0, stalls=0).teach(learner, 30) == 0
    assert Learner(guess, 1, learner.memory()).model is guess
    assert learner.measured() == {"setup": "2s", "levels": ["500ms", "100ms"]}


def test_each_weight_is_found_though_the_guess_has_them_out_of_proportion():
    learner = Learner(Tree(setup=1_000, levels=[SECOND, 9 * SECOND]), 1, {})
    Handler(tree, 5, noise=0.02).teach(learner, 90)
    measured = learner.measured()
    found = [duration(it) for it in (measured["setup"], *measured["levels"])]
    assert found == pytest.approx(tree().weights, rel=0.25)


def test_what_every_request_adds_is_left_out():
    handler, learner = Handler(fixed, 6, per_request=SECOND // 2), Learner(fixed(50), 1, {})
    handler.teach(learner, 90)
    assert handler.ratio(learner.model) == pytest.approx(1, abs=0.25)


def test_worth_scales_the_durations_and_named_weights_stay():
    learner = Learner(Coverage(weights={"big": 5 * SECOND}), 2, {})
    for names, seconds in [(["big"], 3), ([], 0.5)] * 10:
        learner.observe(learner.counts(batch_of(learner.model, [names])), round(seconds * SECOND))
    assert learner.measured() == {"setup": "1s"}
    assert learner.model.named == {"big": 5 * SECOND}
    with pytest.raises(ValueError, match="no default_weight"):
        learner.model.footprint("other")


def test_a_weight_below_a_microsecond_goes_into_the_setup():
    learner = Learner(Line(per_unit=1), 1, {})
    learner.observe(learner.counts(batch_of(learner.model, [10**12])), 3 * SECOND)
    assert learner.measured() == {"setup": "3s", "per_unit": "0s"}


@pytest.mark.parametrize("guess", [Fixed(), Tree(), Line(per_unit=0), Coverage(default_weight=0)])
def test_any_durations_give_a_model_that_a_config_could_hold(guess):
    draw, learner = random.Random(7), Learner(guess, 1e6, {})
    for _ in range(60):
        batch = batch_of(guess, [draw.choice(["0", "1e-200", "7", "1e15"])])
        learner.observe(learner.counts(batch), draw.choice([-5, 0, 1, SECOND, 10**15]))
        assert all(0 <= weight <= LONGEST for weight in learner.model.weights)
    assert learner.commands == 60


def _taught(kind):
    learner = Learner(kind(50), 1, {})
    Handler(kind, 8).teach(learner, 3)
    return learner


def test_damaged_memory_never_stops_a_start():
    text, guess = _taught(tree).memory()["fit"], tree(50)
    wrong = ["null", "-1", "1e999", "NaN", '"x"', "[]", "{}", "true", "0.5", "9" * 400]
    damaged = [text[:end] for end in range(0, len(text), 7)] + wrong + ["[" * 100_000]
    for number in re.finditer(r"[0-9]+|\[[0-9,]+\]", text):
        damaged += [text[: number.start()] + it + text[number.end() :] for it in wrong]
    for memory in damaged:
        learner = Learner(guess, 1, {"fit": memory})
        Handler(tree, 9).teach(learner, 1)
        assert learner.commands in (1, 4) or "9" * 400 in memory
        assert learner.measured()


@pytest.mark.parametrize("other", [fixed(), line(), Coverage(default_weight=1, weights={"a": 1})])
def test_what_was_measured_under_another_model_is_ignored(other):
    taught = _taught(coverage)
    learner = Learner(other, 1, taught.memory())
    learner.observe(taught.counts(batch_of(coverage(), ["a"])), SECOND)
    learner.observe((), SECOND)
    assert (learner.model, learner.commands) == (other, 0)


def test_a_lazy_learner_fits_only_when_it_is_asked():
    guess = fixed()
    learner = Learner(guess, 1, {})
    for _ in range(10):
        learner.observe(learner.counts(batch_of(guess, [None])), 9 * SECOND, lazily=True)
    assert learner.model is guess
    assert learner.measured() == {"setup": "9s"}


def test_a_python_model_has_nothing_to_learn():
    assert Learner.suits(tree())
    assert not Learner.suits(PythonCost(len))


def _teach(learner, *commands):
    """Each command is a number of requests and the seconds that they took."""
    for size, seconds in commands:
        learner.observe(learner.counts(batch_of(fixed(), [None] * size)), round(seconds * SECOND))
    return learner.model.weights[0] / SECOND


def test_large_batches_of_one_size_do_not_raise_the_setup_even_after_a_restart():
    learner = Learner(fixed(), 1, {})
    assert _teach(learner, (1, 0.22), *[(50, 10)] * 110) < 0.25
    assert _teach(Learner(fixed(), 1, learner.memory()), *[(50, 10)] * 10) < 0.25


def test_batches_of_one_size_do_show_a_handler_that_has_become_slower():
    learner = Learner(fixed(), 1, {})
    assert _teach(learner, (1, 2), *[(6, 2)] * 30) == 2
    assert _teach(learner, *[(6, 8)] * 20) == pytest.approx(8, rel=0.1)


def test_a_cold_first_run_does_not_hide_the_time_for_each_request():
    assert _teach(Learner(fixed(), 1, {}), (1, 10), (20, 4), (8, 1.6), (3, 0.6)) < 0.6


def test_the_memory_of_release_1_1_loads():
    taught = _taught(tree)
    learner = Learner(tree(50), 1, {"fit": taught.memory()["fit"]})
    assert (learner.commands, learner.measured()) == (3, taught.measured())

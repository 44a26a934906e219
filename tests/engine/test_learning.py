"""Learned costs through the engine, on a clock that the test sets."""

import json
import random

import pytest

from tarry.core.durations import SECOND
from tests.support.engine import Script, settings

HEAD = '[streams.s]\nsubscribe = "in/#"\nrun = ["make"]\nmax_wait = "1h"\n'
# Each model's guess, which is fifty times too low, and the seconds that its work takes.
WORK = {
    "none": ("", lambda service: 50),
    "fixed": ('cost = {model = "fixed", setup = "40ms", learn = true}', lambda service: 2),
    "tree": (
        'cost = {model = "tree", setup = "40ms", levels = ["10ms"], learn = true}',
        lambda service: 2 + 0.5 * len(service["nodes"]),
    ),
    "line": (
        'cost = {model = "line", setup = "40ms", per_unit = "4ms", learn = true}',
        lambda service: 2 + 0.2 * service["reach"],
    ),
    "coverage": (
        'cost = {model = "coverage", setup = "40ms", default_weight = "10ms", learn = true}',
        lambda service: 2 + 0.5 * len(service["resources"]),
    ),
}


def work(script, seconds, commands):
    """Bursts of requests, each one command. Returns the last one's cost over its true cost."""
    draw = random.Random(0)
    for _ in range(commands):
        done = len(script.attempts)
        at = 1_000 * (done + 1)
        places = [draw.randrange(20) for _ in range(draw.randint(1, 9))]
        script.send_together(*[(at, f"in/{place}", b"") for place in places])
        while len(script.attempts) == done:
            at += 5
            script.until(at)
        command = json.loads(script.attempts[done].body)
        stall = 10 if done % 20 == 7 else 1
        script.end(at + seconds(command["service"]) * draw.gauss(1, 0.15) * stall, done)
    script.until(1_000 * len(script.attempts) + 900)
    return command["cost"]["service"] / seconds(command["service"])


def costs(script):
    return script.engine.states["s"].learning.summary()


@pytest.mark.parametrize("model", WORK)
def test_commands_carry_the_real_cost_through_restarts_and_reloads(model):
    cost, seconds = WORK[model]
    script = Script(HEAD + cost)
    assert work(script, seconds, 1) == pytest.approx(1 / 50)
    assert work(script, seconds, 39) == pytest.approx(1, abs=0.2)
    learned = costs(script)
    assert learned["commands"] == 40
    assert costs(script.restart(40_901)) == learned
    for change in ('timeout = "2h"\n', 'keep = "last"\n', 'policy = "envelope"\n'):
        assert costs(script.reload(40_902, HEAD + change + cost)) == learned
    assert work(script, seconds, 1) == pytest.approx(1, abs=0.2)
    assert costs(script.reload(41_901, HEAD.replace("make", "ninja") + cost))["commands"] == 0


@pytest.mark.parametrize("model", WORK)
def test_the_measured_keys_are_a_whole_cost_table(model):
    cost, seconds = WORK[model]
    script = Script(HEAD + cost)
    work(script, seconds, 5)
    measured = costs(script)["measured"]
    lines = "".join(f"cost.{key} = {json.dumps(it)}\n" for key, it in measured.items())
    pasted = settings(HEAD + lines).streams["s"]
    assert pasted.learn
    assert pasted.cost.written().items() <= measured.items()


def test_a_stream_that_does_not_learn_is_measured_and_keeps_its_costs():
    script = Script(HEAD + 'cost = {model = "fixed", setup = "1s", worth = 3}')
    assert work(script, lambda service: 10, 20) == 0.1
    found = costs(script)
    assert found["in_use"] == {"model": "fixed", "setup": "1s", "worth": 3}
    assert float(found["measured"]["setup"].removesuffix("s")) == pytest.approx(30, rel=0.1)


def test_a_new_worth_reprices_what_was_measured():
    script = Script(HEAD)
    work(script, lambda service: 10, 20)
    script.reload(20_901, HEAD + "cost.worth = 4")
    setup = script.engine.states["s"].scheduler.model.footprint(None).cost
    assert setup == pytest.approx(40 * SECOND, rel=0.1)


def test_only_an_attempt_that_succeeds_is_timed():
    script = Script(HEAD).send(0, "in/a").until(10).end(500, 0, "retry").until(1_000)
    script.end(1_007, 1).send(2_000, "in/a").until(3_000).end(3_900, 2, "failed")
    assert (costs(script)["commands"], costs(script)["measured"]["setup"]) == (1, "7s")

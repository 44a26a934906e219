"""The adaptive policy and its handler through the engine, on a clock that the test sets."""

import json

from tests.support.engine import Script

CONFIG = """
[streams.s]
subscribe = "in/#"
run = ["make"]
max_wait = "2s"
cost = {model = "fixed", setup = "10s"}
"""


def burst(script, at):
    """Six requests a second apart, for a handler that takes about 8 s. Returns the batch sizes."""
    first = running = len(script.attempts)
    ends = None
    for now in range(at, at + 40):
        if now < at + 6:
            script.send(now, "in/x")
        script.until(now + 0.5)
        if ends is None and len(script.attempts) > running:
            ends = now + 7
        elif now == ends:
            script.end(now + 0.9, running)
            running, ends = running + 1, None
    return [json.loads(it.body)["count"] for it in script.attempts[first:]]


def test_it_times_the_handler_learns_to_serve_whenever_idle_and_remembers_both():
    script = Script(CONFIG)
    assert burst(script, 100) == [3, 3]
    assert [burst(script, at) for at in range(200, 2_000, 100)][-1] == [1, 5]
    learned = script.engine.states["s"].scheduler.rule.memory()
    assert learned["advice.1.share"] == "idle"
    assert 0.7 < float(learned["advice.1.slowness"]) < 0.8
    script.restart(2_000)
    assert script.engine.states["s"].scheduler.rule.memory() == learned
    assert burst(script, 2_100) == [1, 5]

"""Stopping and starting gives the same commands, in the same order, as a reload.

The one difference here is that a restart cuts the running attempts short. So on the side that
reloads, those attempts end in a temporary failure first. What a stream learns can differ too, so
these streams learn nothing.
"""

import json
from random import Random

import pytest

from tarry.engine.commands.state import Result
from tests.support.engine import Script

KEYS = "abcd"
DESTINATIONS = [
    'publish = "out/{site}"',
    'publish = "denied/{site}"\ncooldown = "2s"',
    'publish = "out/{site}"\ncooldown = "2s"',
    'publish = "out/{site}"\nrate = "2/5s"',
    'publish = "out/{site}"\ndone = "done/{site}"\ntimeout = "6s"',
    'publish = "unheard/{site}"\ndone = "done/{site}"',
    'run = ["true"]',
    'run = ["true"]\nconcurrency = 1',
    'run = ["false"]\nconcurrency = 2\ncooldown = "3s"',
    'post = "http://127.0.0.1:1/{site}"\nrate = "3/4s"\nconcurrency = 2',
]
CHOICES = {
    "destination": DESTINATIONS,
    "name": ["s"] * 5 + ["renamed"],
    "policy": ["envelope", "immediate", "window:4s", "debounce:2s", "envelope:1/3"],
    "max_wait": ["3s", "1h"],
    "cap": ["", "", "max_requests = 2", "max_keys = 2", "max_locations = 2"],
    "setup": ["2s"] * 3 + ["5s"],
    "body": [""] * 3 + ['body = "{requests: requests, n: abs(requests[0].payload.n)}"'],
}
RESULTS = [
    Result("done"),
    Result("done"),
    Result("failed", "exit 2"),
    Result("retry", "HTTP 503"),
    Result("retry", "HTTP 503"),
    Result("retry", "HTTP 429", retry_after=7_000_000),
]
BROKER = {"out": "accepted", "denied": "refused", "unheard": "unheard"}


def as_toml(chosen):
    return """
        [streams.{name}]
        subscribe = "in/{{site}}/#"
        fields = {{ id = "id", urgent = "urgent", max_wait = "wait" }}
        cost = {{ model = "tree", setup = "{setup}", levels = ["1s"] }}
        policy = "{policy}"
        max_wait = "{max_wait}"
        {destination}
        {cap}
        {body}
    """.format_map(chosen)


class Run:
    """One script, drawn from a seed. `seen` has everything that left the engine, and when."""

    def __init__(self, seed):
        self.draw = Random(seed)
        self.chosen = {name: self.draw.choice(options) for name, options in CHOICES.items()}
        self.script = Script(as_toml(self.chosen))
        self.script.broker = lambda topic: BROKER[topic.partition("/")[0]]
        self.at = self.requests = 0
        self.seen = []

    def step(self):
        draw, script = self.draw, self.script
        self.wait(draw.choice([0.01, 0.3, 1, 1, 4]))
        key = draw.choice(KEYS)
        weights = {
            "send": 12,
            "end": 7,
            "flush": 1,
            "cancel": 1,
            "retry": 1,
            "reload": 2,
            "kill": 1,
        }
        match draw.choices([*weights], weights.values())[0]:
            case "send":
                self.requests += 1
                extra = draw.choice([{}] * 6 + [{"urgent": True}, {"wait": "1s"}, {"n": "text"}])
                payload = {"id": self.requests, "n": 1} | extra
                script.send(self.at, f"in/{key}/{draw.choice('xyz')}", payload)
            case "end":
                result = draw.choice(RESULTS)
                self.end(lambda command: command.key == (key,) and command.via == "call", result)
                script.hear(self.at, f"done/{key}", b"docked")
            case "flush":
                script.order(self.at, op="flush", **draw.choice([{}, {"key": key}]))
            case "cancel":
                script.order(self.at, op="cancel", id=self.requests)
            case "retry":
                script.order(self.at, op="failed", retry="all")
            case "reload":
                script.reload(self.at, self.changed_config())
            case "kill":
                self.end(lambda _: True, Result("done"))
                script.restart(self.at)

    def changed_config(self):
        for name in self.draw.sample([*CHOICES], self.draw.choice([0, 1, 1, 2])):
            self.chosen[name] = self.draw.choice(CHOICES[name])
        return as_toml(self.chosen)

    def wait(self, time):
        """Let time pass, with a step of the engine at each of its deadlines."""
        script = self.script
        end = script._stamp(self.at + time + 0.000_017)
        while True:
            self.look()
            deadline = script.engine.next_deadline()
            now = end if deadline is None else min(deadline + 1, end)
            self.at = max(self.at, (now - script._stamp(0)) / 1e6)
            script.until(self.at)
            if now == end:
                return self.look()

    def end(self, chosen, result):
        engine = self.script.engine
        for number, command in [*engine.commands.attempts.items()]:
            if chosen(command):
                engine.deliveries.finished(number, result, 1)
        self.script.until(self.at)

    def look(self):
        script = self.script
        self.seen += [(self.at, it.topic, json.loads(it.payload)) for it in script.sent]
        self.seen += [(self.at, it.stream.destination.label, it.body) for it in script.attempts]
        script.sent.clear()
        script.attempts.clear()


def play(seed, restart):
    run = Run(seed)
    for _ in range(run.draw.randint(1, 30)):
        run.step()
    run.wait(0.001)
    config = run.changed_config()
    if not restart:
        run.end(lambda _: True, Result("retry", "interrupted"))
    run.script._random.seed(seed)  # The same ids and the same jitter from here on.
    if restart:
        run.script.restart(run.at, config)
    else:
        run.script.reload(run.at, config)
    for _ in range(15):
        run.step()
    for _ in range(15):
        run.wait(3)
        run.end(lambda _: True, Result("done"))
    run.script.order(run.at, op="failed")
    run.look()
    return run.seen


@pytest.mark.parametrize("first", range(0, 150, 50))
def test_a_restart_at_any_point_is_a_reload(first):
    commands = 0
    for seed in range(first, first + 50):
        reloaded = play(seed, restart=False)
        assert play(seed, restart=True) == reloaded, f"seed {seed}"
        commands += len(reloaded)
    assert commands > 500

import subprocess
import sys
from pathlib import Path

import pytest

from tarry.core.gate import Gate
from tarry.engine.commands.lifecycle import Lifecycle
from tarry.engine.commands.queue import CommandQueue, RecentAttempts
from tarry.engine.engine import Engine
from tarry.runtime import session
from tarry.runtime.pipeline import Pipeline
from tests.simulator.world import World

SEEDS = 200


@pytest.mark.parametrize("first", range(0, SEEDS, 50))
def test_every_promise_holds_whatever_the_faults(first):
    for seed in range(first, first + 50):
        World(seed).run()


class AcknowledgesFirst(Pipeline):
    def _drain(self):
        effects, acknowledge = super()._drain()
        acknowledge()
        return effects, lambda: None


class PublishesFirst(Pipeline):
    def _drain(self):
        effects, acknowledge = super()._drain()
        self.outbox.add(effects.outgoing)
        effects.outgoing = []
        return effects, acknowledge


def gives_up(lifecycle, command, *_):
    lifecycle._leave_flight(command)


def believes_any_report(lifecycle, command, result, **_):
    lifecycle._withdraw(command)
    lifecycle.finish(command, result)


def keeps_its_slot(gate, _now, key, at, place):
    line = gate._lines[key]
    line.retry_place = place
    gate._resting.set(key, at)


def discards_commands(lifecycle, name):
    for command in lifecycle.queues[name].all_commands():
        lifecycle._leave_flight(command)
        lifecycle._context.changes.drop(command.number)
    del lifecycle.queues[name]


@pytest.mark.parametrize(
    ("owner", "name", "bug", "verdict"),
    [
        (session, "Pipeline", AcknowledgesFirst, "acknowledged and never served"),
        (session, "Pipeline", PublishesFirst, "published before its commit"),
        (Engine, "next_deadline", lambda _: None, "waited past max_wait"),
        (Engine, "expect_repeats", lambda *_: None, "in two commands"),
        (RecentAttempts, "restore", lambda *_: None, "the rate was passed"),
        (Lifecycle, "_back_off", gives_up, "two commands in flight"),
        (CommandQueue, "next_timeout", lambda *_: None, "commands still wait"),
        (Lifecycle, "report", believes_any_report, "acknowledged and never served"),
        (Gate, "retry", keeps_its_slot, "a healthy key was not served"),
        (Lifecycle, "remove_stream", discards_commands, "acknowledged and never served"),
    ],
    ids=[
        "acknowledging first", "publishing first", "no timer", "ids age",
        "a restart resets the rate", "a retry frees the key", "no timeout",
        "any report counts", "a backoff keeps its slot", "a rename discards commands",
    ],
)  # fmt: skip
def test_the_simulator_catches_a_planted_bug(monkeypatch, owner, name, bug, verdict):
    monkeypatch.setattr(owner, name, bug)
    for seed in range(SEEDS):
        try:
            World(seed).run()
        except AssertionError as broken:
            if verdict in str(broken):  # in some runs the bug breaks another promise first
                notes = broken.__notes__
                break
    else:
        pytest.fail(f"no seed gave the verdict: {verdict}")
    assert notes == [f"replay it with: python -m tests.simulator {seed}"]


def test_a_seed_replays_event_for_event_in_another_process():
    events = []
    World(7, lambda *event: events.append(" ".join(map(str, event)))).run()
    command = [sys.executable, "-m", "tests.simulator", "7"]
    replay = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert replay.splitlines() == [*events, "every promise held"]
    assert any("killed" in event for event in events)

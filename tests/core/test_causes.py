"""The scheduler says why each open batch has its deadline."""

import pytest

from tarry import Adaptive, Debounce, Envelope, Fixed, Immediate, Window
from tarry.core.batch import Caps
from tarry.core.gate import Gate, StartLimits
from tarry.core.scheduler import Scheduler

MODEL = Fixed(setup=1_000)


def opened(policy, max_wait=None):
    gate = Gate(StartLimits(handler=True))
    scheduler = Scheduler(MODEL, policy, Caps(max_wait=max_wait), gate=gate)
    scheduler.add(0, MODEL.footprint(None), "key")
    return scheduler


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (Envelope(), "cheaper"),
        (Adaptive(), "cheaper"),
        (Immediate(), "timer"),
        (Window(5), "timer"),
        (Debounce(5), "timer"),
    ],
)
def test_the_cause_of_a_first_request(policy, cause):
    assert opened(policy).why("key") == cause


def test_max_wait_is_the_cause_only_if_it_comes_first():
    assert opened(Envelope(), max_wait=999).why("key") == "max_wait"
    assert opened(Envelope(), max_wait=1_001).why("key") == "cheaper"


def test_a_flush_replaces_the_cause():
    scheduler = opened(Envelope(), max_wait=999)
    scheduler.hasten("key", 1, "flush")
    assert scheduler.why("key") == "hastened"


def test_a_served_batch_keeps_its_cause():
    [batch] = opened(Window(5)).due(5)
    assert batch.cause == "timer"

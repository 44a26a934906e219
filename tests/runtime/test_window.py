"""The estimate of the broker's window, against simulated brokers."""

from collections import Counter, deque
from itertools import accumulate
from random import Random
from typing import NamedTuple

import pytest

from tarry.core.durations import SECOND
from tarry.runtime.window import LONGEST_PROBE, BrokerWindow

MS = SECOND // 1_000
COMMIT = MS // 2
SIZE = 120


class Run(NamedTuple):
    lateness: list  # of each stamp
    commits: int

    @property
    def p99(self):
        return sorted(self.lateness)[len(self.lateness) * 99 // 100]


def run(times, admits=lambda *_: True, *, streams="s", window=None):
    """Requests come at `times`. The broker sends one on if it `admits` it beside those sent."""
    window = window or BrokerWindow()
    coming = deque((at, streams[n % len(streams)]) for n, at in enumerate(times))
    queues = {name: deque() for name in streams}
    sent, lateness, commits, now, first = Counter(), [], 0, 0, None
    while coming or sent:
        due = [] if first is None else [first + SECOND, window.due()]
        due = min((at for at in due if at is not None), default=None)
        if due is not None and (not coming or due < coming[0][0] or due <= now):
            now = max(now, due) + COMMIT
            window.acknowledged(now - COMMIT, now)
            sent, commits, first = Counter(), commits + 1, None
        else:
            now = max(now, coming[0][0])
        while coming and coming[0][0] <= now:
            at, name = coming.popleft()
            queues[name].append(at)
        arrived = Counter()
        for name, queue in queues.items():
            while queue and admits(sent, name):
                lateness.append(now - queue.popleft())
                sent[name] += 1
                arrived[name] += 1
        if arrived:
            first = now if first is None else first
            window.unacknowledged(sent.total(), SIZE * sent.total(), now)
            window.routed(arrived.items(), now)
    assert len(lateness) == len(times)
    return Run(lateness, commits)


def strict(most):
    return lambda sent, _: sent.total() < most


def steady(rate, seconds, burst=1, start=SECOND):
    return [start + n // burst * burst * SECOND // rate for n in range(rate * seconds)]


def poisson(rate, seconds):
    draw = Random(rate)
    return [*accumulate(round(draw.expovariate(rate) * SECOND) for _ in range(rate * seconds))]


@pytest.mark.parametrize(
    "times",
    [
        steady(5, 30),
        steady(20, 30),
        steady(200, 30),
        steady(200, 30, burst=10),
        steady(1_000, 30),
        poisson(20, 30),
        poisson(200, 30),
    ],
)
def test_a_large_window_is_learned_and_commits_come_about_once_a_second(times):
    assert run(times).commits <= 50


def test_many_quiet_streams_do_not_look_like_a_full_subscription():
    assert run(steady(200, 10), streams=[f"s{n}" for n in range(100)]).commits <= 15


@pytest.mark.parametrize("most", [3, 10, 20, 37, 100])
@pytest.mark.parametrize("times", [steady(2_000, 3), poisson(2_000, 3)])
def test_a_small_window_makes_no_stamp_much_late(most, times):
    result = run(times, strict(most))
    assert result.p99 <= 5 * MS
    assert result.commits <= 2 * len(times) / most


@pytest.mark.parametrize("most", [1, 2, 10])
def test_at_a_low_rate_only_the_rare_probes_make_a_stamp_late(most):
    lateness = run(steady(20, 300), strict(most)).lateness
    assert max(lateness) <= LONGEST_PROBE
    assert sum(late > 5 * MS for late in lateness) <= len(lateness) / 50


def test_a_burst_after_a_lull_does_not_wait_for_a_long_probe():
    assert max(run(steady(10, 60, burst=50), strict(10)).lateness) <= 10 * MS


def test_a_window_for_each_subscription_is_not_taken_for_their_sum():
    window, each = BrokerWindow(), lambda sent, name: sent[name] < 30
    run(steady(1_000, 2), each, streams="abcd", window=window)
    # One subscription now fills alone, while a trickle on another hides the silence.
    later = run(steady(1_000, 5, start=10 * SECOND), each, streams="a" * 19 + "b", window=window)
    assert later.p99 <= 5 * MS


def test_a_window_in_bytes_is_learned_from_small_requests_and_holds_for_large_ones():
    window = BrokerWindow()
    run(steady(1_000, 2), strict(100), window=window)
    window.unacknowledged(1, 10, 10 * SECOND)
    assert window.due() is None
    window.unacknowledged(2, 90 * SIZE, 10 * SECOND)
    assert window.due() < 10 * SECOND + 5 * MS


def test_a_mark_that_an_overrun_left_too_high_comes_down():
    window = BrokerWindow()
    run([SECOND] * 900, window=window)
    lateness = run(steady(2_000, 5, start=5 * SECOND), strict(20), window=window).lateness
    assert max(lateness) <= 40 * MS
    assert max(lateness[500:]) <= 5 * MS

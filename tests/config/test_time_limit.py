import re
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from tarry.config import factory
from tarry.config.factory import TimeLimited
from tarry.core.costs.model import BadLocationError
from tarry.core.costs.python import PythonCost


def spin():
    while True:
        with suppress(Exception):
            sum(range(1_000))


HANGS = {
    "spin": spin,
    "sleep": lambda: time.sleep(999),
    "regex": lambda: re.match("(a+)+b", "a" * 99),
}


@pytest.fixture(autouse=True)
def short_ticks(monkeypatch):
    monkeypatch.setattr(factory, "TICK", 0.002)


@pytest.mark.parametrize("hang", HANGS)
def test_a_function_that_never_returns_refuses_that_location_alone(hang):
    model = PythonCost(TimeLimited(lambda counts: HANGS[hang]() if "bad" in counts else 1))
    handler = signal.getsignal(signal.SIGALRM)
    for _ in range(3):
        with pytest.raises(BadLocationError, match=r"^the cost function gave no answer"):
            model.footprint("bad")
    assert model.footprint("good").cost == 1_000_000
    assert signal.getsignal(signal.SIGALRM) is handler


@pytest.mark.parametrize(("slowest", "limit"), [(0, 5), (3, 20), (90, 100)])
def test_after_an_overrun_the_limit_follows_the_slowest_answer(monkeypatch, slowest, limit):
    def cost(counts):
        for _ in range(counts["ticks"]):
            signal.raise_signal(signal.SIGALRM)
        return 1

    monkeypatch.setattr(factory, "TICK", 999)  # so that only the function's own ticks count
    limited = TimeLimited(cost)
    assert limited(Counter(ticks=slowest)) == 1
    for ticks in (100, limit):
        with pytest.raises(BadLocationError):
            limited(Counter(ticks=ticks))
    assert limited(Counter(ticks=limit - 1)) == 1


def test_an_account_that_the_function_hangs_on_costs_one_overrun_for_each_request():
    overruns = []

    def cost(counts):
        if counts.total() > 1:
            overruns.append(counts)
            spin()
        return 1

    model = PythonCost(TimeLimited(cost))
    block = model.block(0)
    for number in range(6):
        block.add(number * 1_000_000, model.footprint(number))
    assert (len(overruns), block.service) == (5, 6_000_000)


def test_another_thread_can_call_it():
    with ThreadPoolExecutor() as threads:
        assert threads.submit(TimeLimited(len), Counter("ab")).result() == 2

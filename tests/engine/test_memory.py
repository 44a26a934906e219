"""The engine's memory use after its commands have been sent."""

import tracemalloc

import pytest

from tests.support.daemon import stream
from tests.support.engine import Script


@pytest.mark.parametrize("level", ["x", "x" * 31], ids=["short enough to cache", "2 kB"])
def test_deep_topics_leave_a_fixed_size_for_each_edge_and_no_more(level):
    config = stream("s", f"cost.levels = {[1] * 64}", "max_requests = 1", setup="1d")
    script, topics, depth = Script(config), 100, 58
    tracemalloc.start()
    try:
        for number in range(topics):
            script.send(number, f"in/s/eu/{number}" + f"/{level}" * (depth - 1)).sent.clear()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert script.outcomes["accepted"] == topics
    assert held < 150 * topics * depth

"""The short forms of a stream's config: no `max_wait`, and a cost that is one duration."""

import pytest

from tarry.core.durations import SECOND
from tarry.errors import ConfigError
from tests.support.engine import settings

SITE = '[streams.site]\nsubscribe = "site/#"\nrun = ["make"]\n'


def stream(lines):
    return settings(SITE + lines).streams["site"]


@pytest.mark.parametrize(
    "lines",
    ["", "cost.worth = 2", 'policy = "adaptive"', 'cost = {model = "tree", learn = true}'],
)
def test_a_stream_that_learns_with_adaptive_needs_no_max_wait(lines):
    assert stream(lines).caps.max_wait is None
    assert stream(lines + '\nmax_wait = "1m"').caps.max_wait == 60 * SECOND


@pytest.mark.parametrize("destination", ['run = ["make"]', 'publish = "out"\ncost = "1s"'])
@pytest.mark.parametrize("policy", ["immediate", "window:20s"])
def test_a_timer_that_limits_its_own_waits_needs_no_max_wait(destination, policy):
    config = f'[streams.site]\nsubscribe = "site/#"\n{destination}\npolicy = "{policy}"'
    assert settings(config).streams["site"].caps.max_wait is None


@pytest.mark.parametrize(
    "lines", ['cost = "10s"', 'policy = "envelope"', "cost.learn = false", 'policy = "debounce:3s"']
)
def test_any_other_stream_needs_max_wait(lines):
    with pytest.raises(ConfigError, match=r"streams\.site\.max_wait: missing"):
        stream(lines)


@pytest.mark.parametrize("cost", ['"10s"', "10", '"10000ms"'])
def test_a_duration_is_short_for_the_fixed_model(cost):
    short = stream(f'max_wait = "1m"\ncost = {cost}')
    long = stream('max_wait = "1m"\ncost = {model = "fixed", setup = "10s"}')
    assert short.meaning == long.meaning
    assert short.cost.footprint(None).cost == 10 * SECOND
    assert not short.learn


@pytest.mark.parametrize("cost", ['"fixed"', '"-1s"', "true", '["10s"]', "2026-01-01"])
def test_a_cost_that_is_no_duration_is_blamed_by_its_own_name(cost):
    with pytest.raises(ConfigError, match=r"streams\.site\.cost: "):
        stream(f'max_wait = "1m"\ncost = {cost}')

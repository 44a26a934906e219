"""Replay behind a handler, a rate or a cooldown."""

import json

import pytest

from tarry import Envelope, GlobalShift, Immediate
from tarry.replay.report.output import as_json, as_text
from tarry.replay.simulate.compare import Replay
from tarry.replay.simulate.play import play
from tests.support.traces import read

RUN, PLAIN = 'run = ["false"]', 'publish = "out"'
TEN = 'cost = {model = "fixed", setup = "10s"}'


def config(*lines):
    usual = ["[streams.s]", 'subscribe = "in/{site}/#"', 'max_wait = "1h"']
    return "\n".join([*usual, *lines, *[TEN] * all("cost" not in it for it in lines)])


def trace(requests, *lines):
    """Each request is a time, or a time and the rest of its topic, or those and a payload."""
    rows = []
    for request in requests:
        time, where, *payload = request if type(request) is tuple else (request, "eu")
        rows.append({"time": time, "topic": f"in/{where}", "payload": dict(*payload)})
    return read("\n".join(map(json.dumps, rows)), config(*lines))


def starts(requests, *lines):
    """Each command under `immediate`: when it starts, and how many requests it has."""
    return [(it.served / 1e6, it.count) for it in play(trace(requests, *lines), Immediate())]


def test_requests_during_a_service_share_the_next():
    assert starts([0, 1, 2, 10, 11, 40], RUN) == [(0, 1), (10, 3), (20, 1), (40, 1)]


def test_a_service_takes_its_cost_over_worth():
    cost = 'cost = {model = "fixed", setup = "10s", worth = 4}'
    assert starts([0, 1, 2, 3], RUN, cost) == [(0, 1), (2.5, 2), (5, 1)]


def test_keys_share_the_places():
    requests = [(0, "a"), (1, "b"), (2, "c"), (3, "a"), (4, "c")]
    assert starts(requests, RUN, "concurrency = 1") == [(0, 1), (10, 1), (20, 2), (30, 1)]
    assert starts(requests, RUN, "concurrency = 2") == [(0, 1), (1, 1), (10, 2), (11, 1)]


def test_a_rate_and_a_cooldown_need_no_handler():
    assert starts(range(6), PLAIN, 'rate = "2/1m"') == [(0, 1), (1, 1), (60, 4)]
    assert starts(range(6), PLAIN, 'cooldown = "3s"') == [(0, 1), (3, 3), (6, 2)]


def test_the_time_that_a_sealed_command_queues_is_held_and_waited():
    pages = [(time, f"eu/{page}") for time, page in enumerate("abbcde")]
    batches = list(play(trace(pages, RUN, "max_locations = 2"), Immediate()))
    assert [(it.reason, it.count, it.wait / 1e6, it.held / 1e6) for it in batches] == [
        ("deadline", 1, 0, 0),
        ("max_locations", 3, 9, 9),
        ("max_locations", 2, 16, 16),
    ]


@pytest.mark.parametrize("way", [PLAIN, RUN])
def test_lists_pass_max_locations_only_where_one_request_does(way):
    cost = 'cost = {model = "coverage", setup = "1m", default_weight = "1s"}'
    lists = ["ab", "bc", "de", "ef", "uvwxyz", "a", "abcd", "g"]
    requests = [(time, "eu", {"urls": [*urls]}) for time, urls in enumerate(lists)]
    found = trace(requests, way, cost, "max_locations = 4", 'fields.location = "urls"')
    served = ["".join(it.service["resources"]) for it in play(found, Envelope())]
    assert served == ["abc", "def", "uvwxyz", "abcd", "g"]


def test_a_free_request_waits_for_the_handler_too():
    cost = 'cost = {model = "tree", edges = {costly = "10s"}}'
    found = trace([(0, "eu/costly"), (4, "eu/free"), (6, "eu/costly"), (30, "eu/free")], RUN, cost)
    [result] = Replay(found).compare([Immediate()]).results
    assert [result.score.percentiles[at] / 1e6 for at in (24, 49, 74, 99)] == [0, 0, 4, 6]


def test_the_table_names_whenever_idle_and_says_when_the_work_was_done():
    comparison = Replay(trace([0, 2, 6, 30], RUN)).compare([Immediate()])
    [policy] = as_json(comparison, scheduled=False)["policies"]
    assert (policy["cost"], policy["held"], policy["load"]) == (38, 8, 0.75)
    assert policy["request_done"] == {"median": 10, "p99": 18, "longest": 18, "mean": 13}
    lines = [" ".join(line.split()) for line in as_text(comparison)]
    assert "immediate 3 25% 13s 10s 18s 18s whenever idle" in lines
    heading = lines.index("policy cost ratio forced held load")
    assert lines[heading + 1].endswith("a lower bound")
    assert lines[heading + 2].endswith("100% 0.75 whenever idle")
    assert "each run takes its cost." in " ".join(lines)


def test_an_expectation_has_the_handlers_figures_too():
    [result] = Replay(trace([0], RUN)).compare([GlobalShift()]).results
    assert result.score.done == pytest.approx([it + 10e6 for it in result.score.percentiles])
    assert 0.5 < result.score.load < 1


def test_a_plain_stream_has_none_of_that():
    comparison = Replay(trace([0, 2], PLAIN)).compare([Immediate()])
    assert not {"held", "load", "request_done"} & {
        *as_json(comparison, scheduled=False)["policies"][0]
    }
    assert any(line.endswith("no batching") for line in as_text(comparison))

"""The report for a stream with a handler or a limit."""

from tarry import Adaptive, Immediate, Window, duration
from tarry.replay.report.output import as_json
from tarry.replay.report.page import report_page
from tarry.replay.report.verdict import judge
from tarry.replay.simulate.compare import Replay
from tests.replay.simulate.test_handler import PLAIN, RUN, trace
from tests.support.engine import settings
from tests.support.traces import read


def test_json_names_whenever_idle_and_calls_the_optimum_a_lower_bound():
    def said(*lines):
        comparison = Replay(trace([0, 2], *lines)).compare([Immediate(), Adaptive()])
        found = as_json(comparison, scheduled=False)
        return found.get("optimum_is_lower_bound"), [it.get("known_as") for it in found["policies"]]

    assert said(RUN) == (True, ["whenever idle", None])
    assert said(PLAIN, 'cooldown = "3s"') == (True, ["whenever allowed", None])
    assert said(PLAIN) == (None, [None, None])


def test_the_page_has_the_handlers_columns_and_says_why_the_optimum_is_out_of_reach():
    replay = Replay(trace([0, 2, 6, 30], RUN))
    page = report_page(replay.compare(), replay.curve(), "log")
    for words in ("whenever idle", ">to done: mean<", ">load<", "never waits for a handler"):
        assert words in page


def test_a_thin_lead_of_whenever_idle_is_no_reason_to_leave_adaptive():
    def choice(requests):
        lone = trace(range(0, 100 * requests, 100), RUN)
        return judge(Replay(lone).compare([Adaptive(), Immediate()])).line

    assert choice(10) == 'policy = "immediate"'
    assert choice(1_500) == 'policy = "adaptive"'


def test_the_verdict_starts_with_runs_and_the_time_to_done_beside_whenever_idle():
    config = '[streams.s]\nsubscribe = "in/#"\nrun = ["make"]\ncost = "10s"\nmax_wait = "1h"'
    replay = Replay(read("time\n0\n1\n2\n", config))
    comparison = replay.compare([Window(duration("2s")), Immediate()])
    assert judge(comparison).outcome == [
        "window:2s saves 2 runs (66%): it serves 3 requests in 1 run.",
        "The mean time from request to done is 11s.",
        "Running whenever idle takes 2 runs, with a mean time of 15.7s.",
    ]
    window = as_json(comparison, scheduled=False)["policies"][0]
    assert (window["request_wait"]["mean"], window["request_done"]["mean"]) == (1, 11)


def test_the_suggested_setting_loads_in_a_stream_that_has_no_max_wait():
    config = '[streams.s]\nsubscribe = "in/#"\nrun = ["make"]\n'
    replay = Replay(read("time\n0\n100\n", config))
    line = judge(replay.compare([Window(duration("2s")), Immediate()])).line
    assert settings(config + line).streams["s"].policy == Immediate()

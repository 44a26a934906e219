"""The reasons for waiting, as the log and /api/status give them."""

import logging
from typing import get_args

import pytest
import structlog
from structlog.testing import LogCapture

from tarry.cli.status import _report
from tarry.core.batch import REASONS, Batch, Cause
from tarry.engine.commands.state import Result
from tarry.monitor.explain import explain_served
from tarry.monitor.status import status
from tarry.monitor.totals import summarize
from tarry.runtime.effect_log import BATCH_LINES, EffectLog
from tarry.text import approximately
from tests.support.daemon import stream
from tests.support.monitored import Process

S = 1_000_000
LEARNS = '[streams.s]\nsubscribe = "in/s/{site}"\npost = "http://127.0.0.1:1/scan"\n'
AT_ONCE = LEARNS + 'cost = "10s"\nmax_wait = "1h"\npolicy = "immediate"\n'


@pytest.fixture(autouse=True)
def one_second(monkeypatch):
    """Throttles see a clock that stands still."""
    monkeypatch.setattr("tarry.logs.monotonic", lambda: 0)


def logged(config, level=logging.DEBUG, journal=(), now=0):
    process, capture = Process(config), LogCapture()
    log = structlog.wrap_logger(
        None, [capture], wrapper_class=structlog.make_filtering_bound_logger(level)
    )
    process.log = EffectLog(log, process.totals)
    process.take(dict(journal), now)
    return process, capture.entries


def reasons(lines):
    return [(line["event"], line["why"]) for line in lines if "why" in line]


def shown(process):
    return status(process)["streams"]["s"]


def send(process, seconds, key="eu"):
    process.receive(round(seconds * S), f"in/s/{key}", {})
    process.step(round(seconds * S) + 1)


def test_a_batch_is_explained_when_it_opens_when_it_outlasts_its_deadline_and_when_it_is_served():
    process, lines = logged(stream("s", setup="2s"))
    because = "because a run costs 2 s and more requests could share it"
    send(process, 1)
    assert (lines[0]["key"], lines[0]["due_in"]) == (("eu",), 2)
    assert shown(process)["why"] == f"waiting 2 s, {because}"
    send(process, 2.5)
    process.step(3_500_000)
    process.step(3_600_000)
    process.step(5 * S)
    assert reasons(lines) == [
        ("batch opened", f"waiting 2 s, {because}"),
        ("batch still open", f"waiting 1 s more, {because}"),
        ("command", f"waited 3.5 s, {because}"),
    ]
    assert shown(process)["why"] == f"waited 3.5 s, {because}"


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ('policy = "immediate"', 'did not wait, because the stream has policy = "immediate"'),
        ('policy = "window:1s"', 'waited 1 s, because the stream has policy = "window:1s"'),
        ('max_wait = "3s"', "waited 3 s, because max_wait allows no longer"),
        ("max_requests = 1", "did not wait, because the batch reached max_requests"),
        ('cost.setup = "0s"', "did not wait, because the request costs nothing"),
    ],
)
def test_the_setting_that_decided_is_named(line, why):
    process, lines = logged(stream("s", line, setup="20s"))
    send(process, 1)
    process.step(100 * S)
    assert reasons(lines)[-1] == ("command", why)
    assert shown(process)["why"] == why


@pytest.mark.parametrize(
    ("line", "ending", "key", "because"),
    [
        ("", None, "eu", "the previous run for this key is not done yet"),
        ("", Result("retry", retry_after=60 * S), "eu", "for this key is being retried"),
        ("concurrency = 1", None, "us", "as many commands are running as concurrency allows"),
        ('rate = "1/1h"', Result("done"), "us", "the stream has used up its rate for now"),
        ('cooldown = "1h"', Result("done"), "eu", "this key's cooldown has not ended"),
    ],
)
def test_a_held_batch_names_what_holds_it_once(line, ending, key, because):
    process, lines = logged(AT_ONCE + line)
    send(process, 1)
    if ending:
        process.end(2 * S, ending)
    lines.clear()
    for seconds in (3, 4, 5):
        send(process, seconds, key)
    [why] = [why for _, why in reasons(lines) if why.startswith("held")]
    assert why.endswith(because)
    assert shown(process)["why"] == why


def test_no_limit_is_blamed_at_the_moment_when_a_cooldown_ends():
    process, lines = logged(AT_ONCE + 'cooldown = "5s"')
    send(process, 1)
    process.end(2 * S)
    send(process, 3)
    lines.clear()
    process.step(7 * S)  # The cooldown ends now, and the command starts in the next step.
    assert reasons(lines) == []
    assert shown(process)["why"] == "held, because its command is only now starting"


def test_a_batch_that_waited_and_was_then_held_says_both():
    process, lines = logged(AT_ONCE.replace("immediate", "window:2s"))
    send(process, 1)
    process.step(3 * S + 1)
    send(process, 4)
    process.step(6 * S + 1)
    process.end(13 * S)
    waited = 'waited 2 s, because the stream has policy = "window:2s"'
    assert reasons(lines)[-2:] == [
        ("batch held", "held, because the previous run for this key is not done yet"),
        ("command", f"{waited}; then it was held 7 s by a busy handler"),
    ]


def test_a_stream_that_learns_says_why_it_does_not_wait():
    process, lines = logged(LEARNS)
    send(process, 1)
    because = "because nothing shows yet that waiting would help"
    assert reasons(lines) == [
        ("batch opened", f"not waiting, {because}"),
        ("command", f"did not wait, {because}"),
    ]


def test_every_cause_and_reason_has_words():
    config = Process(stream("s")).settings.streams["s"]
    for cause in get_args(Cause):
        for reason in REASONS:
            times = {"opened": 0, "served": S, "service_cost": S, "optimum": S, "unbatched": S}
            batch = Batch(key=(), reason=reason, cause=cause, count=1, service=None, **times)
            assert " 1 s, because " in explain_served(config, summarize(batch, 0))


def test_a_flood_of_keys_makes_few_lines_and_hides_no_other_stream():
    process, lines = logged(stream("s", setup="1h") + stream("t", setup="1h"))
    for number in range(500):
        process.receive(number, f"in/s/{number}", {})
    process.receive(500, "in/t/eu", {})
    assert [line["stream"] for line in lines] == ["s"] * BATCH_LINES + ["t"]


def test_one_streams_warnings_never_hide_anothers():
    when = 'when = "abs(payload.level) > `1`"', 'fields.id = "id"'
    process, lines = logged(stream("s", *when) + stream("t", *when), logging.INFO)
    for name in "sssssssssst":
        process.receive(1, f"in/{name}/eu", {"level": "high"})  # a warning
        process.receive(1, f"in/{name}/eu", {"level": 2})  # a rejection
    assert [line["event"] == "rejected" for line in lines if line["stream"] == "t"] == [False, True]
    assert len(lines) == (1 + 5) + 2


def fail_three_keys(process, seconds, keys):
    for key in keys:
        send(process, seconds, key)
    for _ in keys:
        process.end(seconds * S + 10, Result("retry", "HTTP 503", retry_after=3_000 * S))


def test_the_brake_shows_everywhere_and_its_flapping_does_not_flood_the_log():
    process, lines = logged(AT_ONCE, logging.INFO)

    def about_the_brake():
        return [(it["log_level"], it.get("cause")) for it in lines if "the stream" in it["event"]]

    fail_three_keys(process, 1, "abc")
    assert about_the_brake() == [("warning", "HTTP 503")]
    assert process.samples("s")["tarry_braked"] == 1
    printed = " ".join(" ".join(_report(status(process))).split())
    assert "brake s: Slowed down for the last 1 s, because attempts are failing" in printed
    assert "The latest failure: HTTP 503." in printed

    send(process, 2, "probe")
    send(process, 2.5, "next")
    assert shown(process)["why"].startswith("held, because the stream is slowed down")
    process.end(3 * S)
    process.end(4 * S)
    assert about_the_brake()[1:] == [("info", None)]
    assert (process.samples("s")["tarry_braked"], shown(process)["brake"]) == (0, None)
    retries = "retry   3 commands of s had a temporary failure, most recently: HTTP 503"
    assert retries in _report(status(process))

    fail_three_keys(process, 10, "def")
    assert shown(process)["brake"]
    assert len(about_the_brake()) == 2
    send(process, 70, "probe")
    process.end(71 * S, Result("retry", "HTTP 502"))
    assert about_the_brake()[2:] == [("warning", "HTTP 502")]


def test_an_attempt_that_a_restart_interrupted_shows_as_a_retry():
    before, _ = logged(AT_ONCE)
    send(before, 1)
    after = Process(AT_ONCE)
    after.take(before.sessions[0].journal, 5 * S)
    assert shown(after)["deliveries"]["retried"] == 1
    assert [it.text for it in after.totals.of("s").troubles] == ["interrupted by a restart"]


def test_downtime_is_not_blamed_on_the_handler():
    config = LEARNS + 'cost = "10s"\npolicy = "window:2s"\n'
    before, _ = logged(config)
    send(before, 1)
    after, lines = logged(config, journal=before.sessions[0].journal, now=16 * S)
    after.step(16 * S + 1)
    why = (
        'waited 2 s, because the stream has policy = "window:2s"; '
        "then it was held 13 s, which includes time when Tarry was not running"
    )
    assert reasons(lines)[-1] == ("command", why)
    assert shown(after)["why"] == why


def run_alone(process, times, took):
    for number in times:
        send(process, 1_000 * number)
        process.step((1_000 * number + 900) * S)
        process.end((1_000 * number + 900) * S, took=took)


@pytest.mark.parametrize("line", ["", 'max_wait = "off"\n'])
def test_a_tiny_learned_cost_is_pointed_out_once_and_the_fix_works(line):
    process, lines = logged(LEARNS + line, logging.INFO)
    run_alone(process, range(1, 9), took=4_000)
    [hint] = lines
    assert "the learned cost of a run is only 4 ms" in hint["event"]
    assert hint["fix"].startswith('cost = "30s"')
    assert shown(process)["hint"]["text"] == hint["event"]

    process.reload(LEARNS + line + "\n".join(shown(process)["hint"]["lines"]), 10_000 * S)
    assert shown(process)["hint"] is None
    for seconds in range(10_001, 10_009):
        send(process, seconds)
    process.step(11_000 * S)
    assert shown(process)["runs_saved"] == 7


@pytest.mark.parametrize(
    ("config", "took"),
    [
        (LEARNS, 20 * S),
        (LEARNS + 'cost = "4ms"\nmax_wait = "1m"', 4_000),
        (LEARNS + 'policy = "immediate"\nmax_wait = "1m"', 4_000),
    ],
    ids=["a real cost", "a written cost", "a policy that ignores the cost"],
)
def test_there_is_no_hint_where_a_written_cost_is_not_the_fix(config, took):
    process, lines = logged(config, logging.INFO)
    run_alone(process, range(1, 9), took)
    assert (lines, shown(process)["hint"]) == ([], None)


def test_the_time_to_done_is_a_mean_over_requests_with_retries_and_without_failures():
    process, _ = logged(AT_ONCE)
    send(process, 1)
    send(process, 2)
    send(process, 4)
    assert shown(process)["time_to_done"] is None
    process.end(11 * S)
    process.end(12 * S, Result("retry"))
    process.step(20 * S)
    process.end(21 * S)
    send(process, 30)
    process.end(90 * S, Result("failed"))
    assert shown(process)["runs_saved"] == 1
    assert shown(process)["time_to_done"] == pytest.approx((10 + 19 + 17) / 3)
    samples = process.samples("s")
    assert samples["tarry_request_done_seconds_count"] == 3
    assert samples["tarry_request_done_seconds_sum"] == pytest.approx(10 + 19 + 17)
    assert not process.totals.of("s").unfinished


def test_a_duration_reads_well_in_any_range():
    micros = [0, 12, 4_000, 999_999, 1_940_000, 9_990_000, 45 * S, 150 * S, 36_000 * S]
    assert ", ".join(map(approximately, micros)) == (
        "0 s, under 1 ms, 4 ms, 1 s, 1.9 s, 10 s, 45 s, 2.5 min, 10 h"
    )

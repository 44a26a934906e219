"""Where two delivery features meet: reports, refusals, retries, reloads and restarts."""

import json
from collections import Counter

import pytest

from tarry.core.durations import SECOND
from tarry.engine.commands import queue
from tarry.engine.commands.state import Result
from tarry.engine.records import CommandRecord, Definition, Outgoing
from tests.engine.commands.test_holding import DONE, PLAIN, POST, RUN, batches, busy, config, send
from tests.support.engine import Script, ids, seconds

both_ways = pytest.mark.parametrize("change", [Script.restart, Script.reload])


def outcomes(script):
    return [it.outcome for it in script.deliveries]


def sites(script):
    return [it.key["site"] for it in script.attempts]


def answer_all(script, start, until, healthy=()):
    """Have every post end at once: with success for the `healthy` sites, and else with a 500."""
    at, times = start, {}
    while at < until:
        for number, command in [*script.engine.commands.attempts.items()]:
            times.setdefault(command.key[0], []).append(at)
            good = command.key[0] in healthy
            result = Result("done") if good else Result("retry", "HTTP 500")
            script.engine.deliveries.finished(number, result, 1)
        script.until(at)
        deadline = script.engine.next_deadline()
        at = until if deadline is None else max(at, (deadline - script._stamp(0)) / SECOND) + 0.001
        script.until(min(at, until))
    return times


# Reports.


@pytest.mark.parametrize("restarts", [False, True])
def test_a_report_without_an_id_does_not_end_a_command_that_the_broker_never_had(restarts):
    script = Script(config(DONE))
    script.broker = lambda _: None
    send(script, 0, 0)
    if restarts:
        script.restart(1)
    script.hear(2, "done/eu", b"docked")
    assert "done" not in outcomes(script)
    assert len(script.records(CommandRecord)) == 1


def test_a_report_that_came_during_a_restart_counts_if_the_broker_had_the_command():
    script = send(Script(config(DONE)), 0, 0).until(1)
    script.broker = lambda _: None
    script.restart(2).until(2.5).hear(3, "done/eu", b"docked")
    assert outcomes(script)[-1] == "done"
    assert script.withdrawn == [script.attempts[-1].number]


@pytest.mark.parametrize(("written_again", "expected"), [(False, ["done"]), (True, [])])
def test_a_report_that_overtakes_the_acknowledgement_counts_only_for_that_write(
    written_again, expected
):
    script = Script(config(DONE))
    script.broker = lambda _: None
    [attempt] = send(script, 0, 0).attempts
    deliveries = script.engine.deliveries
    deliveries.written(attempt.number)
    assert outcomes(script.hear(1, "done/eu", b"docked")) == []
    if written_again:
        deliveries.written(attempt.number)
    deliveries.accepted(attempt.number)
    assert outcomes(script.until(2)) == expected


def test_a_report_that_is_older_than_the_command_does_not_end_it():
    script = Script(config(DONE, policy="window:5s"))
    script.broker = lambda _: None
    send(script, 0, 0).engine.deliveries.hear(script._stamp(4), "done/eu", b"docked")
    [attempt] = script.until(6).attempts
    script.engine.deliveries.written(attempt.number)
    script.engine.deliveries.accepted(attempt.number)
    assert outcomes(script.until(7)) == []


@pytest.mark.parametrize(
    "payload",
    [
        b'{"ok": false, "battery": NaN}',
        b'{"battery": -Infinity, "ok": false}',
        b'{"ok": false, "battery": nan,}',
        b"{'ok': False}",
        b'{"ok": false, "why": "line one\nline two \xff"}',
        b'{"ok": false, "n": %b}' % (b"9" * 5_000),
        b'{"ok": false, "log": "%b"}' % (b"x" * 2**21),
        b'{"deep": %b%b, "ok": false}' % (b"[" * 5_000, b"]" * 5_000),
        '{"ok": false}'.encode("utf-16"),
    ],
    ids=range(9),
)
def test_a_reported_failure_is_one_whatever_else_the_report_holds(payload):
    assert outcomes(send(Script(config(DONE)), 0, 0).hear(1, "done/eu", payload)) == ["failed"]


@pytest.mark.parametrize("payload", [b'{"command": "other", "v": NaN}', b'{"command": "other",'])
def test_an_odd_report_about_another_command_ends_nothing(payload):
    assert outcomes(send(Script(config(DONE)), 0, 0).hear(1, "done/eu", payload)) == []


def test_a_command_that_nobody_hears_is_retried_with_backoff():
    script = Script(config(DONE))
    script.broker = lambda _: "unheard"
    send(script, 0, 0).until(0.4)
    assert (len(script.attempts), outcomes(script)) == (1, ["retried"])
    script.broker = lambda _: "accepted"
    assert outcomes(script.until(1.5).hear(2, "done/eu", b"")) == ["retried", "done"]


# Refusals.


def test_refused_attempts_use_none_of_the_rate():
    script = Script(config(PLAIN, 'rate = "3/1s"'))
    script.broker = lambda topic: "accepted" if topic == "out/good" else "refused"
    for number, site in enumerate(["x", "y", "z", "good"]):
        send(script, number / 100, number, site)
    assert sites(script) == ["x", "y", "z", "good"]
    assert script.until(0.1).deliveries[-1].outcome == "done"


@both_ways
def test_refusals_are_retries_until_the_topic_is_corrected(change):
    script = Script(config(DONE.replace("out/", "denied/")))
    script.broker = lambda topic: "refused" if topic.startswith("denied/") else "accepted"
    send(script, 0, 0).until(0.1)
    assert [it.cause for it in script.engine.commands.queues["s"].retrying.values()] == [
        "not authorized"
    ]
    change(script, 0.2, config(DONE)).until(0.3).hear(0.4, "done/eu", b"")
    assert outcomes(script) == ["retried", "done"]


def test_refusals_end_with_retry_for():
    script = Script(config(DONE, 'retry_for = "5s"'))
    script.broker = lambda _: "refused"
    send(script, 0, 0)
    for at in range(1, 12):
        script.until(at)
    assert script.deliveries[-1].cause == "not authorized, past retry_for"


def test_a_reload_withdraws_an_attempt_that_is_still_in_the_outbox():
    script = Script(config(DONE.replace("out/", "old/")))
    script.broker = lambda _: None
    old, new = send(script, 0, 0).reload(1, config(DONE)).until(2).attempts
    assert (script.withdrawn, new.command_id) == ([old.number], old.command_id)


def test_a_plain_command_that_the_broker_refuses_moves_to_the_corrected_topic():
    script = Script(config(PLAIN.replace("out/", "denied/")))
    script.broker = lambda _: None
    [message] = send(script, 0, 0).sent
    [number] = script.reload(1, config(PLAIN)).engine.commands.attempts
    retry = script.engine.deliveries.refused(number, message, "not authorized")
    assert (retry.topic, retry.payload) == ("out/eu", message.payload)
    assert script.engine.commands.refused["s"] == 1
    script.engine.deliveries.accepted(number)
    assert (script.engine.commands.refused["s"], script.until(2).records(Outgoing)) == (0, [])


@both_ways
def test_a_plain_command_that_the_broker_rejected_is_tried_again_after(change):
    script = Script(config(PLAIN))
    script.broker = lambda _: None
    [number] = send(script, 0, 0).engine.commands.attempts
    script.engine.deliveries.rejected(number, "too large")
    assert len(script.order(1, op="failed")["failed"]) == 1
    script.broker = lambda _: "accepted"
    assert change(script, 2, config(PLAIN)).order(3, op="failed")["failed"] == []
    assert [ids(it) for it in script.commands] == [[0], [0]]


# Fair retries, and the brake.


@pytest.mark.parametrize("bad", [2, 8, 40])
def test_a_healthy_key_is_served_at_once_while_others_keep_failing(bad):
    script = Script(config(POST))
    for number in range(bad):
        send(script, number / 100, number, f"bad{number}")
    answer_all(script, 1, 300)
    send(script, 300, bad, "good")
    assert sites(script)[-1] == "good"


def test_a_hanging_retry_does_not_hold_up_an_untried_key():
    script = Script(config(POST))
    for number in range(3):
        send(script, number / 100, number, f"bad{number}")
    for index in range(3):
        script.end(1, index, "retry")
    assert len(script.until(20).attempts) == 4  # The brake allows one probe.
    assert sites(send(script, 21, 3, "good"))[4:] == ["good"]


def test_a_server_that_is_down_gets_few_calls_and_everything_follows_its_recovery():
    script = Script(config(POST))
    for number in range(500):
        send(script, number / 1_000, number, f"k{number}")
    calls = Counter(int(at // 600) for it in answer_all(script, 1, 1_800).values() for at in it)
    assert calls[0] < 130
    assert max(calls[1], calls[2]) <= 60
    assert script.engine.commands.queues["s"].gate.brake.since is not None

    everyone = {f"k{number}" for number in range(500)}
    times = answer_all(script, 1_800, 1_812, healthy=everyone)
    assert times.keys() == everyone
    assert script.engine.commands.queues["s"].gate.brake.since is None


def test_under_a_rate_the_longest_waiter_goes_before_the_retries():
    script = Script(config(POST, 'rate = "1/1m"'))
    for number in range(6):
        send(script, number / 100, number, f"bad{number}")
    answer_all(script, 1, 1_000)
    send(script, 1_000, 6, "good")
    assert answer_all(script, 1_001, 1_100, healthy={"good"})["good"][0] < 1_061


def test_the_cooldown_counts_from_the_attempt_that_succeeded():
    script = send(Script(config(POST, 'cooldown = "3s"')), 0, 0)
    send(script, 0.1, 1).end(5, 0, "retry").until(6.1).end(6.2, 1)
    assert batches(script.until(9.19)) == [[0], [0]]
    assert batches(script.until(9.21)) == [[0], [0], [1]]


def test_retrying_ends_with_the_command():
    script = send(Script(config(POST)), 0, 0).end(1, 0, "retry").until(3)
    assert len(script.engine.commands.queues["s"].retrying) == 1
    assert script.end(4, 1).engine.commands.queues["s"].retrying == {}


# Reloads and restarts.


@both_ways
@pytest.mark.parametrize("lines", [(PLAIN, 'cooldown = "1m"'), (RUN, 'on_failure = "drop"')])
def test_renaming_a_stream_discards_no_request(monkeypatch, change, lines):
    monkeypatch.setattr(queue, "FAILED_COMMANDS", 10)
    script = Script(config(*lines, policy="window:1m"))
    for number in range(12):
        send(script, number / 100, number, f"k{number}")
    change(script, 1, config(*lines, name="renamed")).restart(2)
    assert len(script.order(3, op="failed")["failed"]) == 12
    assert script.warnings == []


@both_ways
def test_renaming_a_key_discards_no_request(monkeypatch, change):
    monkeypatch.setattr(queue, "FAILED_COMMANDS", 10)
    old = config(POST, 'on_failure = "drop"', policy="window:1m")
    script = Script(old)
    for number in range(12):
        send(script, number / 100, number, f"k{number}")
    change(script, 1, old.replace("{site}", "{shop}")).until(2).until(3)
    assert len(script.order(4, op="failed")["failed"]) == 12


def test_a_restart_does_not_reject_a_pending_request_for_the_sake_of_a_later_destination():
    lines = 'fields.key = "who"', 'cooldown = "1s"'
    script = send(Script(config(PLAIN, *lines, policy="window:1m")), 0, 0, who="a/b")
    script.reload(1, config('publish = "out/{key}"', *lines, policy="window:1m")).restart(2)
    assert script.until(61).outcomes["rejected"] == 0
    assert len(script.order(62, op="failed")["failed"]) == 1


def test_a_lower_concurrency_holds_for_the_commands_that_a_restart_interrupted():
    script = Script(config(RUN))
    for number in range(6):
        send(script, number, number, f"k{number}")
    script.restart(10, config(RUN, "concurrency = 1")).until(11)
    assert sites(script)[6:] == ["k0"]
    assert sites(script.end(12, 6))[6:] == ["k0", "k1"]


def test_a_flush_behind_a_busy_handler_outlasts_a_restart():
    script = send(Script(config(RUN, policy="window:1h")), 0, 0)
    script.order(1, op="flush")
    send(script.until(2), 3, 1).order(4, op="flush")
    assert batches(script.restart(5).restart(5.5).until(7).end(8, -1))[-1] == [1]


@pytest.mark.parametrize("policy", ["window:1h", "adaptive"])
def test_a_request_keeps_its_deadline_through_a_reload_and_a_restart(policy):
    long = config(RUN, 'cost = {model = "fixed", setup = "1m"}', policy=policy)
    script = send(Script(long.replace('max_wait = "1h"', 'max_wait = "6s"')), 0, 0)
    script.reload(1, long).restart(2).restart(3)
    send(script, 4, 1).until(7)
    assert [(seconds(it["due_at"]), it["reason"]) for it in script.attempted] == [(6, "max_wait")]
    assert len(script.until(10).records(Definition)) == 1


def test_a_command_that_is_retried_by_hand_stays_behind_its_key_after_a_restart():
    script = busy(RUN, "max_requests = 2").end(10, 0, "failed")
    script.order(11, op="failed", retry="all")
    script.restart(12).until(13)
    for at in (14, 15, 16):
        script.end(at, -1)
    assert batches(script)[2:] == [[1, 2], [3, 4], [0], [5]]


def test_a_program_that_keeps_restarting_the_daemon_backs_off_and_then_fails():
    script = send(Script(config(RUN, 'retry_for = "1m"')), 0, 0)
    for at in range(1, 200):
        running = script.until(at).engine.commands.attempts
        if running:
            script.send(at, "in/elsewhere").restart(at)
    assert 3 <= len(script.attempts) <= 10
    assert script.deliveries[0].cause == "interrupted by a restart"
    assert script.deliveries[-1].cause == "interrupted by a restart, past retry_for"
    assert [it.after_silence for it in script.attempts[:2]] == [False, True]


def test_downtime_does_not_fail_an_interrupted_command():
    script = send(Script(config(RUN, 'retry_for = "1m"')), 0, 0).restart(3_600).until(3_601)
    assert batches(script) == [[0], [0]]


def test_a_run_that_ends_after_the_program_has_changed_teaches_nothing():
    learning = 'cost = {model = "fixed", setup = "1s", learn = true}'
    script = send(Script(config(RUN, learning)), 0, 0)
    script.reload(1, config('run = ["false"]', learning)).end(500, 0)
    assert script.engine.states["s"].learning.learner.commands == 0
    assert send(script, 501, 1).end(502, 1).engine.states["s"].learning.learner.commands == 1


def test_a_reload_journals_the_new_definition():
    script = busy(RUN).reload(6, config(RUN, "concurrency = 3"))
    assert [json.loads(it.table)["concurrency"] for it in script.records(Definition)] == [3]


def test_the_journal_remembers_a_cooldown_that_is_longer_than_the_period_of_the_rate():
    script = busy(PLAIN, 'rate = "5/1s"', 'cooldown = "1m"').until(20).until(30).restart(31)
    assert batches(script.until(59)) == [[0]]
    assert len(script.until(61).attempts) == 2


# Bookkeeping.


def test_the_end_of_a_command_is_committed_at_once():
    script = send(Script(config(RUN)), 0, 0)
    script.engine.deliveries.finished(script.attempts[0].number, Result("done"), 1)
    assert not script.engine.must_commit
    script.engine.answer(script.now + 1)
    assert script.engine.must_commit


def test_commands_that_have_started_leave_the_count_of_waiting_bytes(monkeypatch):
    monkeypatch.setattr(queue, "WAITING_BYTES", 1_000)
    script = Script(config(RUN))
    for number in range(10):
        send(script, number, number).end(number + 0.5, number)
    assert script.outcomes == {"accepted": 10}


def test_commands_that_were_retried_leave_the_count_of_failed_bytes(monkeypatch):
    monkeypatch.setattr(queue, "FAILED_BYTES", 1_000)
    script = send(Script(config(RUN)), 0, 0)
    for at in range(1, 10):
        script.until(at - 0.1).end(at, -1, "failed")
        assert script.order(at + 0.5, op="failed", retry="all")["commands"] == 1
    assert script.warnings == []


def test_a_request_that_cuts_a_batch_is_priced_by_the_costs_of_the_new_batch():
    cost = 'cost = {model = "coverage", setup = "1s", default_weight = "1s", learn = true}'
    script = Script(config(RUN, cost, "max_bytes = 900", 'rate = "1/1m"'))
    send(script, 0, 0, "eu/a")
    send(script, 1, 1, "eu/a", pad="x" * 300).end(40, 0)  # This batch keeps the written costs.
    learned = script.engine.states["s"].scheduler.model.footprint(["b"]).cost
    assert learned > 4 * SECOND
    send(script, 41, 2, "eu/b", pad="x" * 300)
    assert script.engine.states["s"].scheduler.open_keys["eu",].unbatched == learned

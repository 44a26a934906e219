"""Commands with a handler, a rate or a cooldown, on a clock that the test sets."""

import json

import pytest

from tarry.config.stream.destination import Run
from tarry.config.stream.post import Post
from tarry.engine.commands import queue
from tarry.engine.records import Attempted, CommandRecord, FailureRecord, Learned, ProgressRecord
from tests.support.engine import Script, ids

RUN, POST = 'run = ["true"]', 'post = "http://127.0.0.1:1/{site}"'
DONE = 'publish = "out/{site}"\ndone = "done/{site}"'
PLAIN = 'publish = "out/{site}"'


def config(*lines, policy="immediate", name="s"):
    head = [f"[streams.{name}]", f'subscribe = "in/{name}/{{site}}/#"', 'max_wait = "1h"']
    cost = [] if any("cost" in it for it in lines) else ['cost = {model = "fixed", setup = "1s"}']
    return "\n".join([*head, f'policy = "{policy}"', 'fields.id = "id"', *cost, *lines, ""])


def send(script, at, number, where="eu", **more):
    return script.send(at, f"in/s/{where}", {"id": number, **more}).until(at + 0.001)


def busy(*lines, **options):
    """Request 0 is in flight since 0 s, and 1 to 5 came during the next five seconds."""
    script = Script(config(*lines, **options))
    for number in range(6):
        send(script, number, number)
    return script


def batches(script):
    return [ids(it) for it in script.attempted]


def test_requests_during_a_command_make_exactly_one_more():
    script = busy(RUN)
    assert batches(script) == [[0]]
    second = script.end(20, 0).attempted[-1]
    assert batches(script.end(30, 1).finish()) == [[0], [1, 2, 3, 4, 5]]
    assert (second["reason"], second["cost"]) == ("busy", {"service": 1, "wait": 19, "held": 19})
    assert second["due_at"] == "2026-12-21T09:00:20.000000Z"
    assert script.records(CommandRecord | ProgressRecord | FailureRecord) == []


def test_neither_an_urgent_request_nor_a_flush_adds_a_command_behind_a_busy_handler():
    script = busy(RUN, 'fields.urgent = "now"')
    send(script, 6, 6, now=True)
    reply = script.order(7, op="flush")
    assert (reply["requests"], reply["queued"]) == (6, 1)
    assert batches(send(script, 8, 7).end(9, 0).end(10, 1)) == [[0], [1, 2, 3, 4, 5, 6, 7]]


def test_size_caps_seal_a_held_batch_and_its_commands_keep_their_order():
    script = busy(RUN, "max_requests = 2").end(10, 0).end(11, 1).end(12, 2)
    assert batches(script) == [[0], [1, 2], [3, 4], [5]]


def test_max_locations_counts_each_location_once():
    script = Script(config(PLAIN, "max_locations = 3", policy="window:1m"))
    for number, page in enumerate("abacd"):
        send(script, number, number, f"eu/{page}")
    assert script.served() == [(3, "max_locations", 4)]
    assert "held" not in script.commands[0]["cost"]


@pytest.mark.parametrize("way", [PLAIN, RUN])
@pytest.mark.parametrize("restarts", [False, True])
def test_lists_pass_max_locations_only_where_one_request_does(way, restarts):
    cost = 'cost = {model = "coverage", setup = "1s", default_weight = "1s"}'
    lines = way, cost, "max_locations = 4", 'fields.location = "urls"'
    script = Script(config(*lines, policy="window:1m"))
    for number, urls in enumerate(["ab", "bc", "de", "ef", "uvwxyz", "a", "abcd", "g"]):
        send(script, number, number, urls=[*urls])
        if restarts and number < 2:
            script.restart(number + 0.5)
    for number in range(5 if way == RUN else 0):
        script.end(100 + number, number)
    commands = script.finish().attempted if way == RUN else script.finish().commands
    served = ["".join(it["service"]["resources"]) for it in commands]
    assert served == ["abc", "def", "uvwxyz", "abcd", "g"]
    assert {it["reason"] for it in commands[:4]} == {"max_locations"}


def test_a_report_cannot_end_a_command_that_has_yet_to_be_sent():
    script = Script(config(DONE, "max_requests = 1", 'cooldown = "10s"'))
    send(send(script, 0, 0), 1, 1).hear(2, "done/eu", b"docked")
    script.hear(10.5, "done/eu", b"docked")  # while the second is read back from the journal
    assert batches(script) == [[0], [1]]
    assert len(script.records(ProgressRecord)) == 1


def test_a_report_cannot_free_a_key_whose_old_program_still_runs():
    script = busy(RUN).reload(6, config(DONE)).hear(7, "done/eu", b"docked")
    assert batches(script) == [[0]]
    assert batches(script.end(8, 0)) == [[0], [1, 2, 3, 4, 5]]


def test_a_plain_command_that_starts_during_a_reload_holds_its_key_for_the_new_handler():
    script = Script(config(PLAIN, "max_requests = 1", 'cooldown = "10s"'))
    send(send(script, 0, 0), 1, 1).reload(10.5, config(RUN))
    assert batches(send(script, 11, 2)) == [[0], [1]]
    assert isinstance(script.attempts[1].stream.destination, Run)
    assert batches(script.end(12, 1)) == [[0], [1], [2]]


def test_a_free_place_goes_to_the_key_that_has_waited_longest():
    script = Script(config(RUN, "concurrency = 1"))
    for number, site in enumerate("abcab"):
        send(script, number, number, site)
    assert batches(script.end(10, 0).end(11, 1).end(12, 2)) == [[0], [1, 4], [2], [3]]


def test_cooldown_sends_the_first_at_once_and_then_the_rest_together():
    script = busy(PLAIN, 'cooldown = "10s"').until(10).until(10.002)
    assert batches(script) == [[0], [1, 2, 3, 4, 5]]


@pytest.mark.parametrize("limit", ['rate = "1/1m"', 'cooldown = "1m"'])
@pytest.mark.parametrize("change", [Script.restart, Script.reload])
def test_no_restart_or_reload_resets_a_quota(limit, change):
    script = busy(PLAIN, limit)
    change(script, 30, config(PLAIN, limit, "max_requests = 99"))
    assert batches(send(script, 31, 6).until(59.9)) == [[0]]
    assert batches(script.until(60.1)) == [[0], [1, 2, 3, 4, 5, 6]]
    assert script.finish().records(Attempted) == []


def test_an_attempt_counts_against_the_rate_from_when_it_reached_the_handler():
    script = send(send(Script(config(POST, 'rate = "1/10s"')), 0, 0, "a"), 1, 1, "b")
    assert batches(script.end(25, 0).until(34.9)) == [[0]]
    assert batches(script.until(35.1)) == [[0], [1]]


def test_after_a_restart_the_same_id_goes_again_and_the_held_batch_is_still_one():
    script = busy(RUN).restart(100).until(101).restart(102).until(103)
    assert len({it["id"] for it in script.attempted}) == 1
    assert batches(script.end(104, 2)) == [[0], [0], [0], [1, 2, 3, 4, 5]]


def test_temporary_failures_back_off_obey_retry_after_and_end_with_retry_for():
    script = send(Script(config(POST, 'retry_for = "100s"')), 0, 0)
    assert len(script.end(1, 0, "retry").until(1.4).attempted) == 1
    assert len(script.until(2.1).attempted) == 2
    script.end(3, 1, "retry", retry_after=60).restart(30)
    assert len(script.until(62.9).attempted) == 2
    script.until(63.1).end(101, 2, "retry", cause="HTTP 503")
    [failure] = script.order(102, op="failed")["failed"]
    assert (failure["attempts"], failure["cause"]) == (3, "HTTP 503, past retry_for")


@pytest.mark.parametrize(("asked", "attempts"), [(0, 2), (60, 1)])
def test_a_restart_ends_a_backoff_but_not_a_retry_after(asked, attempts):
    script = send(Script(config(POST)), 0, 1).end(1, 0, "retry", retry_after=asked)
    assert len(script.restart(1.1).until(1.2).attempted) == attempts
    assert len(script.until(62).attempted) == 2


def test_a_failed_command_is_kept_shown_and_retried_and_its_key_goes_on():
    script = busy(RUN).end(10, 0, "failed", cause="exit 2", output="no rule").end(11, 1)
    first = script.restart(12).attempted[0]
    [shown] = script.order(13, op="failed", show=first["id"])["failed"]
    assert (shown["output"], shown["command"]) == ("no rule", {"payload": first})
    assert script.order(14, op="failed", retry="all")["commands"] == 1
    assert script.until(15).attempted[2] == first
    assert script.end(16, 2).records(CommandRecord | ProgressRecord | FailureRecord) == []


def test_dropping_leaves_nothing_in_the_journal():
    kept = send(Script(config(RUN)), 0, 0).end(1, 0, "failed")
    assert kept.order(2, op="failed", drop=kept.attempted[0]["id"])["commands"] == 1
    dropped = send(Script(config(RUN, 'on_failure = "drop"')), 0, 0).end(1, 0, "failed")
    assert (
        kept.records(CommandRecord | FailureRecord)
        == dropped.records(CommandRecord | FailureRecord)
        == []
    )
    assert [(it.outcome, it.kept) for it in dropped.deliveries] == [("failed", False)]


def test_only_the_newest_failed_commands_are_kept(monkeypatch):
    monkeypatch.setattr(queue, "FAILED_COMMANDS", 2)
    script = Script(config(RUN))
    for number in range(3):
        send(script, number, number).end(number + 0.5, number, "failed")
    assert [it.id for it in script.records(CommandRecord)] == [
        it["id"] for it in script.attempted[1:]
    ]
    assert "dropped the oldest" in script.warnings[0]


def test_past_the_limit_on_waiting_commands_only_that_stream_rejects(monkeypatch):
    monkeypatch.setattr(queue, "WAITING_COMMANDS", 3)
    script = busy(RUN, "max_requests = 1", config(PLAIN, name="t"))
    script.send(6, "in/t/eu", {"id": 0}).until(7)
    assert script.outcomes == {"accepted": 5, "rejected": 2}
    assert [it["stream"] for it in script.commands] == ["t"]


@pytest.mark.parametrize(
    ("topic", "payload", "outcomes"),
    [
        ("done/eu", b"docked", ["done"]),
        ("done/eu", b'{"command": "ID", "ok": true}', ["done"]),
        ("done/eu", b'{"command": "ID", "ok": false}', ["failed"]),
        ("done/eu", b'{"command": "another"}', []),
        ("done/us", b"docked", []),
    ],
)
def test_what_a_report_does(topic, payload, outcomes):
    script = busy(DONE)
    script.hear(10, topic, payload.replace(b"ID", script.attempted[0]["id"].encode()))
    assert [it.outcome for it in script.deliveries] == outcomes
    assert len(script.attempted) == 1 + len(outcomes)


def test_a_silent_consumer_gets_the_same_id_again_and_a_late_report_still_counts():
    script = busy(DONE, 'timeout = "10s"').until(10.1).until(12).until(22.1)
    report = json.dumps({"command": script.attempted[0]["id"]}).encode()
    script.hear(22.2, "done/eu", report).hear(22.3, "done/eu", report).until(30)
    assert batches(script) == [[0], [0], [1, 2, 3, 4, 5]]
    assert [it.outcome for it in script.deliveries] == ["retried", "retried", "done"]


@pytest.mark.parametrize("change", [Script.restart, Script.reload])
def test_waiting_commands_go_only_where_the_present_config_says(change):
    script = change(busy(RUN, "max_requests = 3"), 10, config(POST, "max_requests = 3")).until(11)
    for at in (12, 13):
        script.end(at, -1)
    assert batches(script)[-2:] == [[1, 2, 3], [4, 5]]
    assert all(isinstance(it.stream.destination, Post) for it in script.attempts[1:])


@pytest.mark.parametrize("change", [Script.restart, Script.reload])
def test_the_commands_of_a_removed_stream_are_kept_as_failed(change):
    script = change(busy(RUN), 10, config(PLAIN, name="t")).until(11)
    assert len(script.order(12, op="failed")["failed"]) == 2
    assert "no longer in the config" in script.order(13, op="failed", retry="all")["error"]
    script.reload(14, config(RUN)).order(15, op="failed", retry="all")
    assert batches(script.until(16).end(17, -1)) == [[0], [0], [1, 2, 3, 4, 5]]


@pytest.mark.parametrize("change", [Script.restart, Script.reload])
def test_the_open_batches_of_a_plain_stream_go_to_its_new_handler(change):
    script = change(busy(PLAIN, policy="window:1m"), 10, config(RUN)).until(11)
    assert (batches(script), script.sent) == ([[0, 1, 2, 3, 4, 5]], [])


@pytest.mark.parametrize("way", [PLAIN, POST])
def test_a_body_that_cannot_be_made_is_kept_and_goes_once_the_config_is_fixed(way):
    script = send(Script(config(way, 'body = "abs(requests[0].payload.v)"')), 0, 0, v="text")
    assert [it.outcome for it in script.deliveries] == ["failed"]
    script.reload(1, config(way, 'body = "requests[0].payload.v"'))
    script.order(2, op="failed", retry="all")
    assert [it.body for it in script.until(3).attempts] == [b"text"]


def test_a_held_batch_that_is_cancelled_whole_gives_up_its_turn():
    script = send(send(Script(config(RUN)), 0, 0), 1, 1)
    assert script.order(2, op="cancel", id=1)["requests"] == 1
    assert batches(send(script.end(3, 0), 4, 2)) == [[0], [2]]


def test_free_requests_join_a_held_batch_and_else_go_at_once():
    script = busy(RUN, 'cost.model = "fixed"', policy="envelope").end(10, 0).end(11, 1)
    assert batches(send(script, 12, 6)) == [[0], [1, 2, 3, 4, 5], [6]]
    assert [it["reason"] for it in script.attempted] == ["free", "busy", "free"]


@pytest.mark.parametrize("before", [RUN, 'post = "https://example.org/other"'])
def test_costs_are_learned_and_kept_until_the_work_changes(before):
    def setup():
        return script.engine.states["s"].scheduler.model.footprint(None).cost / 1e6

    learning = 'cost = {model = "fixed", setup = "1s", learn = true}'
    script = Script(config(before, learning))
    for number in range(20):
        send(script, 100 * number, number).end(100 * number + 30, number)
    assert setup() == pytest.approx(30, rel=0.15)
    assert script.attempted[-1]["cost"]["service"] == pytest.approx(30, rel=0.15)
    script.until(3_000).restart(3_001).reload(3_002, config(before, learning, 'keep = "last"'))
    assert setup() == pytest.approx(30, rel=0.15)
    script.reload(3_003, config(POST, learning))
    assert (setup(), len(script.records(Learned))) == (1, 1)

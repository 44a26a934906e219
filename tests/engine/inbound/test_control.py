import pytest

from tarry.config.settings import shards_of
from tarry.engine.inbound.control import read_order
from tarry.engine.limits import CONTROL_BYTES
from tarry.engine.records import Cancelled, Pending
from tests.support.daemon import stream
from tests.support.engine import CONTROL, Script, encoded, ids, settings

WITH_IDS = stream("s", 'fields.id = "id"', 'cost.levels = ["1s"]', setup="10s")


@pytest.fixture
def script():
    script = Script(WITH_IDS + stream("t", setup="10s"))
    script.send(0, "in/s/eu/a", {"id": 1}).send(1, "in/s/eu/b", {"id": 2})
    return script.send(1, "in/s/us/a", {"id": 3}).send(1, "in/t/eu")


@pytest.mark.parametrize(
    ("where", "topics", "requests"),
    [
        ({}, ["out/s/eu", "out/s/us", "out/t/eu"], 4),
        ({"stream": "s"}, ["out/s/eu", "out/s/us"], 3),
        ({"stream": "s", "key": {"site": "eu"}}, ["out/s/eu"], 2),
        ({"stream": "s", "key": "us"}, ["out/s/us"], 1),
        ({"stream": "s", "key": "mars"}, [], 0),
    ],
)
def test_flush_serves_what_it_names_and_is_answered(script, where, topics, requests):
    assert script.order(2, op="flush", transaction="x", **where) == {
        "transaction": "x",
        "op": "flush",
        "status": "ok",
        "batches": len(topics),
        "requests": requests,
    }
    assert [message.topic for message in script.sent] == [*topics, "tarry/tarry/reply"]
    assert {it[:2] for it in script.served()} <= {(2, "flush")}


@pytest.mark.parametrize(
    ("order", "error"),
    [
        (b"flush", "not JSON"),
        ([], "a JSON object"),
        ({"op": "drop"}, '"flush" or "cancel"'),
        ({"op": "flush", "steam": "s"}, "has no 'steam'"),
        ({"op": "flush", "stream": "u"}, "stream must be one of"),
        ({"op": "flush", "key": 0}, "stream must be one of"),
        ({"op": "flush", "stream": "s", "key": {"room": 1}}, "has site"),
        ({"op": "cancel", "stream": "s"}, "id must be"),
        ({"op": "cancel", "stream": "t", "id": 1}, "no fields.id"),
        ({"op": "cancel", "stream": "s", "id": 9}, "no pending request"),
        ({"op": "flush", "transaction": "x" * CONTROL_BYTES}, "at most"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_faulty_order_is_answered_and_changes_nothing(script, order, error):
    [reply] = script.send(2, CONTROL, order).notices("reply")
    assert reply["status"] == "error"
    assert error in reply["error"]
    assert script.commands == []


def test_a_retained_order_is_ignored(script):
    assert script.send(2, CONTROL, {"op": "flush"}, retained=True).sent == []


@pytest.mark.parametrize("restarts", [0, 2])
def test_a_cancelled_request_leaves_the_command_but_the_deadline_stays(script, restarts):
    assert script.order(2, op="cancel", stream="s", id="1")["status"] == "ok"
    for _ in range(restarts):
        script.restart(3)
    [command] = [it for it in script.finish().commands if it["stream"] == "s" and 2 in ids(it)]
    assert (ids(command), command["count"], command["service"]["nodes"]) == ([2], 1, ["b"])
    assert command["due_at"] == "2026-12-21T09:00:13.000000Z"
    assert command["cost"] == {"service": 11, "wait": 12}
    assert script.records(Cancelled) == []


def test_an_emptied_batch_sends_nothing_and_the_next_request_starts_afresh():
    script = Script(WITH_IDS).send(0, "in/s/eu/a", {"id": 1})
    script.order(1, op="cancel", stream="s", id=1)
    assert script.records(Pending | Cancelled) == []
    assert script.send(2, "in/s/eu/a", {"id": 2}).finish().served() == [(13, "deadline", 1)]


def test_a_cancelled_id_stays_a_duplicate_so_that_redelivery_cannot_revive_it(script):
    script.order(2, op="cancel", stream="s", id=3)
    assert script.send(3, "in/s/us/a", {"id": 3}).outcomes["duplicate"] == 1


def test_cancelling_the_last_at_a_location_brings_back_the_one_before():
    script = Script(WITH_IDS + 'keep = "last"')
    script.send(0, "in/s/eu/a", {"id": 1}).send(1, "in/s/eu/a", {"id": 2})
    script.order(2, op="cancel", stream="s", id=2)
    assert [ids(command) for command in script.finish().commands] == [[1]]


def test_an_order_is_too_late_for_a_batch_that_was_due_though_the_timer_is_late(script):
    assert script.order(14, op="cancel", stream="s", id=1)["status"] == "error"
    assert [1, 2] in [ids(it) for it in script.commands if it["stream"] == "s"]


@pytest.mark.parametrize(
    ("rest", "service", "cost"),
    [("(20, 'less')", "less", 20), ("1 / 0", "all", 30), ("(20, 'x' * 2_000)", "all", 30)],
)
def test_a_cost_function_that_fails_what_a_cancel_leaves_serves_the_whole(
    tmp_path, rest, service, cost
):
    module = f"rest_{len(rest)}"
    (tmp_path / f"{module}.py").write_text(
        "def make():\n"
        f"    return lambda r: {rest} if r == {{'b': 2}} else (30, 'all') if r else 0\n"
    )
    config = stream("s", 'fields.id = "id"', 'cost.model = "python"', "max_bytes = 1000")
    config = config.replace('cost.setup = "200ms"', f'cost.factory = "{module}:make"')
    script = Script(config, tmp_path / "t.toml")
    for number, place in enumerate("abb"):
        script.send(0, f"in/s/eu/{place}", {"id": number})
    script.order(0, op="cancel", stream="s", id=0)
    [command] = script.finish().commands
    assert (ids(command), command["service"], command["cost"]["service"]) == ([1, 2], service, cost)


@pytest.mark.parametrize(
    ("order", "answering"),
    [
        ({}, ["a-b", "a/eu", "a/us"]),
        ({"stream": "a"}, ["a/eu", "a/us"]),
        ({"stream": "a", "key": "us"}, ["a/us"]),
        ({"stream": "a-b", "key": "us"}, ["a-b"]),
        ({"stream": "a", "key": "mars"}, ["a-b"]),
        ({"stream": "typo"}, ["a-b"]),
    ],
)
def test_each_shard_knows_whether_it_answers_and_how_many_do(order, answering):
    config = stream("a", 'shard_by = "site"', 'shards = ["us", "eu"]') + stream("a-b")
    streams = settings(config).streams
    read = read_order(encoded({"op": "flush", **order}), streams)
    replies = {str(it): n for it in shards_of(streams.values()) if (n := read.replies(it, streams))}
    assert replies == dict.fromkeys(answering, len(answering))

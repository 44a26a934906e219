"""Inputs that once stopped a start, lost a deadline or put a wrong time into a command."""

import pytest

from tarry.core.durations import SECOND
from tarry.engine.open_batch import OpenBatches
from tarry.engine.records import Definition, Stamp
from tests.support.daemon import stream
from tests.support.engine import Script, ids

ID = 'fields.id = "id"'
DAY = 86_400 * SECOND


def priced_by_file(folder):
    (folder / "listed.py").write_text(
        "from pathlib import Path\n"
        "def make():\n"
        "    free = Path(__file__).with_name('free').read_text().split()\n"
        "    return lambda requests: 100 if {*requests} - {*free} else 0\n"
    )
    (folder / "free").write_text("")
    config = stream("s", ID, 'cost.model = "python"', 'cost.factory = "listed:make"')
    script = Script(config.replace('cost.setup = "200ms"', ""), folder / "tarry.toml")
    return script.send(0, "in/s/eu/a", {"id": 1}).send(1, "in/s/eu/b", {"id": 2})


def test_a_cancelled_request_that_has_become_free_stops_no_start(tmp_path):
    script = priced_by_file(tmp_path)
    script.order(2, op="cancel", id=1)
    (tmp_path / "free").write_text("a")
    assert [ids(it) for it in script.restart(3).restart(4).finish().commands] == [[2]]


def test_a_cost_function_that_no_longer_loads_stops_no_start(tmp_path):
    script = priced_by_file(tmp_path)
    (tmp_path / "free").unlink()
    assert [ids(it) for it in script.restart(2, stream("s", ID)).commands] == [[1, 2]]
    assert "fixed cost" in script.warnings[0]


@pytest.mark.parametrize("change", [Script.restart, Script.reload])
def test_respelling_a_config_moves_no_deadline(change):
    script = Script(stream("s", setup="60s", max_wait="600s")).send(0, "in/s/eu")
    change(
        script, 1, stream("s", 'keep = "all"', 'policy = "envelope:1"', setup="1m", max_wait="10m")
    )
    assert script.restart(2).finish().served() == [(60, "deadline", 1)]


def test_times_in_commands_follow_a_step_of_the_wall_clock_and_deadlines_hold():
    script = Script(stream("s", setup="10s")).send(0, "in/s/eu", {"received_at": "x"})
    script.engine.set_skew(3 * DAY + 5)
    [command] = script.send(1, "in/s/eu").until(12).commands
    times = [command["opened_at"], *(it["received_at"] for it in command["requests"])]
    assert times == [f"2026-12-24T09:00:0{second}.000005Z" for second in (0, 0, 1)]
    assert (command["due_at"], command["cost"]["wait"]) == ("2026-12-24T09:00:11.000005Z", 11)
    assert script.records(Stamp)[0].skew == 3 * DAY + 5


def test_what_is_learned_is_journalled_without_the_config():
    script = Script(stream("s", 'policy = "adaptive"', setup="1s"))
    before = dict(script.rows)
    for at in range(200):
        script.send(at * 0.7, "in/s/eu")
    changed = Script(stream("s"))
    changed.rows = {n: row for n, row in script.rows.items() if n not in before}
    assert changed.records(Definition) == []
    assert any(b"advice" in row for row in changed.rows.values())


def test_a_duplicate_is_acknowledged_only_after_a_commit():
    """A worker that has lost its shard learns so from the commit."""
    script = Script(stream("s", ID)).send(0, "in/s/eu", {"id": 1}).until(5)
    script.engine.receive(script.now, "in/s/eu", b'{"id": 1}')
    effects = script.engine.drain()
    assert (effects.outcomes, bool(effects.changes)) == ({("s", "duplicate"): 1}, True)


@pytest.mark.parametrize("topic", ["out/" + "t" * 900, "out" + "/{site}" * 4], ids=["text", "key"])
def test_a_command_leaves_room_for_its_packets_header(topic):
    script = Script(stream("s", f'publish = "{topic}"', setup="100s"))
    script.engine.limit_packets(3_000)
    for at in range(60):
        script.send(at / 100, "in/s/" + "e" * 200, b"x" * 20)
    sizes = [7 + len(it.topic) + len(it.payload) for it in script.finish().sent]
    assert 2_400 < max(sizes) <= 3_000


def test_where_each_key_counts_its_own_ids_they_are_told_apart_and_can_be_cancelled():
    script = Script(stream("s", ID, 'dedupe_by = "key"', setup="10s"))
    script.send_together(*[(0, f"in/s/{site}", {"id": 1}) for site in ("eu", "us", "eu")])
    assert script.outcomes == {"accepted": 2, "duplicate": 1}
    assert "whole key" in script.order(1, op="cancel", id=1)["error"]
    assert script.order(2, op="cancel", id=1, key="us")["requests"] == 1
    assert [it["key"] for it in script.restart(3).finish().commands] == [{"site": "eu"}]


def test_a_flush_by_part_of_the_key_finds_batches_that_opened_since_the_last():
    script = Script(stream("s", 'subscribe = "in/s/{site}/{shop}"', setup="1h", max_wait="1h"))
    for round_, shops in enumerate(["ab", "bcd"]):
        for site in ("eu", "us"):
            script.send_together(*[(round_, f"in/s/{site}/{shop}", b"") for shop in shops])
        assert script.order(round_, op="flush", key={"site": "eu"})["batches"] == len(shops)
    assert script.order(2, op="flush", key={"shop": "b"})["requests"] == 2


def test_a_flush_of_one_key_does_not_walk_through_the_others(monkeypatch):
    script = Script(stream("s", 'subscribe = "in/s/{site}/{shop}"', setup="1h"))
    script.send_together(*[(0, f"in/s/{site}/a", b"") for site in range(9)])
    script.order(1, op="flush", key={"site": "0"})  # which makes the index
    for walk in ("__iter__", "keys", "values", "items"):
        monkeypatch.setattr(OpenBatches, walk, None)
    for key in ({"site": "1"}, {"site": "2", "shop": "a"}):
        assert script.order(2, op="flush", key=key)["batches"] == 1

"""Reloads and restarts."""

from random import Random

import pytest

from tarry.engine.records import ChangeBuffer, Definition, Pending, decode
from tarry.errors import JournalError
from tests.support.daemon import stream
from tests.support.engine import CONTROL, Script, ids

ID = 'fields.id = "id"'
SAME = stream("same", setup="10s")
BEFORE = SAME + stream("changed", ID, setup="10s") + stream("removed", setup="10s")
AFTER = SAME + stream("changed", ID, 'publish = "new/{site}"', setup="1s") + stream("added")

either_way = pytest.mark.parametrize("change", [Script.reload, Script.restart])


@either_way
def test_a_new_config_serves_changed_and_removed_streams_and_leaves_the_others(change):
    script = Script(BEFORE)
    for name in ("same", "changed", "removed"):
        script.send(0, f"in/{name}/eu", {"id": 1})
    change(script, 2, AFTER)
    script.send(3, "in/changed/eu", {"id": 1}).send(3, "in/changed/eu", {"id": 2}).until(5).finish()
    assert sorted(zip(script.served(), (it.topic for it in script.sent), strict=True)) == [
        ((2, "reload", 1), "out/changed/eu"),
        ((2, "reload", 1), "out/removed/eu"),
        ((4, "deadline", 1), "new/eu"),
        ((10, "deadline", 1), "out/same/eu"),
    ]
    assert sorted(it.stream for it in script.records(Definition)) == ["added", "changed", "same"]


@either_way
def test_what_was_due_before_a_new_config_keeps_its_own_reason(change):
    script = Script(BEFORE).send(0, "in/removed/eu")
    assert change(script, 60, AFTER).served() == [(10, "deadline", 1)]


@either_way
def test_an_old_filter_is_remembered_until_the_broker_has_let_it_go(change):
    script = change(Script(BEFORE), 1, AFTER).restart(2)
    assert script.engine.stale_filters == ["in/removed/+/#"]
    script.engine.unsubscribed(["in/removed/+/#"])
    assert script.until(3).restart(4).engine.stale_filters == []


def test_the_global_shift_is_drawn_once():
    script = Script(stream("s", 'policy = "global-shift"', setup="10s"))
    for at in (0, 100, 200):
        script.restart(at).send(at, "in/s/eu").restart(at)
    assert len({command["cost"]["wait"] for command in script.finish().commands}) == 1


def traffic(seed):
    draw, at = Random(seed), 0
    for commit in range(40):
        messages = []
        for number in range(4 * commit, 4 * commit + draw.randint(1, 4)):
            at += draw.choice([0, 0.001, 0.1, 0.3, 1])
            request = {"id": number - draw.choice([0, 0, 0, 5]), "urgent": draw.random() < 0.02}
            request["wait"] = draw.choice([None] * 9 + [0.4])
            topic = "in/s/" + "/".join(draw.choices("abc", k=3))
            if draw.random() < 0.15:
                topic, request = CONTROL, {"op": "cancel", "id": number - draw.randint(1, 5)}
            messages.append((at, topic, request))
        yield messages


def run(config, seed, restarting):
    script = Script(config)
    for messages in traffic(seed):
        script.send_together(*messages)
        if restarting:
            script.restart(messages[-1][0])
    return script.finish()


def busy_stream(policy, *lines):
    fields = [ID, 'fields.urgent = "urgent"', 'fields.max_wait = "wait"']
    costs = 'cost.levels = ["700ms", "200ms"]'
    return stream("s", *fields, costs, f'policy = "{policy}"', *lines, max_wait="6s")


@pytest.mark.parametrize("policy", ["envelope", "envelope:1/3", "window:2s", "debounce:1s"])
@pytest.mark.parametrize("line", ["", 'keep = "last"', 'keep = "none"', "max_bytes = 900"])
def test_a_restart_after_every_commit_changes_no_command(policy, line):
    def commands(restarting):
        script = run(busy_stream(policy, line), policy + line, restarting)
        unnamed = [command | {"id": None} for command in script.commands]
        return sorted(unnamed, key=lambda it: (it["due_at"], str(it))), script.outcomes

    assert commands(restarting=True) == commands(restarting=False)


@pytest.mark.parametrize("seed", range(4))
def test_a_policy_that_learns_may_batch_anew_after_a_restart_but_serves_each_request_once(seed):
    script = run(busy_stream("adaptive"), seed, restarting=True)
    served = [each for command in script.commands for each in ids(command)]
    assert len(served) == len({*served})
    assert len(served) == script.outcomes["accepted"] - script.outcomes["cancelled"]


def test_recovery_leaves_the_pending_records_where_they_are():
    """Writing them again would need their size in free disk, at the worst of times."""

    def pending():
        return {row for row in script.rows.items() if isinstance(decode(*row), Pending)}

    script = Script(SAME)
    for at in (0, 1):
        script.send_together(*[(at + n / 10, f"in/same/{n % 2}", n) for n in range(6)])
    before = pending()
    script.restart(2)
    assert len(before) == 4
    assert pending() == before


def test_a_batch_that_recovery_ends_in_the_middle_of_a_record_is_served_once(tmp_path):
    costs = tmp_path / "moody.py"
    costs.write_text(
        "from pathlib import Path\n"
        "def make():\n"
        "    price = float(Path(__file__).with_name('price').read_text())\n"
        "    return lambda requests: price if requests else 0\n"
    )
    config = stream("s", ID, 'cost.model = "python"', 'cost.factory = "moody:make"')
    (tmp_path / "price").write_text("100")
    script = Script(config.replace('cost.setup = "200ms"', ""), tmp_path / "tarry.toml")
    script.send_together(*[(at, "in/s/eu", {"id": at}) for at in (0, 1, 20)])
    script.send(21, "in/s/eu", {"id": 21})
    (tmp_path / "price").write_text("5")
    for number, data in script.rows.items():  # Formats 1 and 2 store no deadlines.
        if isinstance(record := decode(number, data), Pending):
            changes = ChangeBuffer(number - 1)
            changes.put(Pending(record.stream, record.requests))
            script.rows.update(changes.take().put)
    script.restart(22).restart(23).finish()
    assert [ids(command) for command in script.commands] == [[0, 1], [20, 21]]


def test_time_spent_down_does_not_make_a_redelivered_request_new():
    script = Script(stream("s", ID)).send(0, "in/s/eu", {"id": 1})
    script.restart(86_400).send(86_405, "in/s/eu", {"id": 1})
    assert script.outcomes == {"accepted": 1, "duplicate": 1}
    assert script.send(86_431, "in/s/eu", {"id": 1}).outcomes["accepted"] == 2


def test_any_changed_byte_of_a_record_is_noticed():
    rows = Script(SAME).send(0, "in/same/eu", b"text").rows
    for number, data in rows.items():
        for at in range(len(data)):
            spoiled = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
            with pytest.raises(JournalError, match=f"damaged at record {number}"):
                Script(SAME, rows=rows | {number: spoiled})


def test_requests_whose_definition_is_gone_are_not_dropped_in_silence():
    rows = Script(SAME).send(0, "in/same/eu").rows.items()
    with pytest.raises(JournalError, match="definition of stream same is gone"):
        Script(SAME, rows=[row for row in rows if not isinstance(decode(*row), Definition)])

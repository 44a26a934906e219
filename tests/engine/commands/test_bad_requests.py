"""Commands that cannot be rendered whole, and renderings that take several turns."""

import json
from math import log2

import pytest
from hypothesis import given
from hypothesis import settings as trials
from hypothesis import strategies as st

from tarry.config.stream.rendering import SLICE_STEPS, Meter
from tarry.core.values import BadValueError
from tarry.engine.commands.body import prepare
from tarry.engine.records import CommandRecord, FailureRecord
from tests.support.engine import START, Script, apply, settings

RUN = 'run = ["true"]'
PUBLISH = 'publish = "out"'
POST = 'post = "http://127.0.0.1:1/"'
NAMES = 'template = "{% for r in requests %}{{ r.payload.name }} {% endfor %}"'
RUNAWAY = "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}"


def config(*lines, name="s"):
    common = f'[streams.{name}]\nsubscribe = "{name}/#"\npolicy = "window:1s"\nmax_wait = "1s"\n'
    return common + 'cost = { model = "tree", setup = "1s" }\n' + "\n".join(lines) + "\n"


def batch(script, payloads, at=0):
    """Send the payloads as one batch, each on a topic of its own."""
    script.send_together(*[(at, f"s/{index}", it) for index, it in enumerate(payloads)])
    return script.until(at + 2)


def sent(script):
    direct = [it.payload for it in script.sent if it.stream]
    return [it.decode() for it in (*direct, *(it.body for it in script.attempts))]


def failures(script):
    """The cause and the command of each failure in the journal."""
    commands = {it.id: json.loads(it.payload) for it in script.records(CommandRecord)}
    causes = [it.cause for it in script.records(FailureRecord)]
    return [*zip(causes, [commands[it.id] for it in script.engine.commands.failed], strict=True)]


def payloads_of(command):
    return [it["payload"] for it in command["requests"]]


@pytest.mark.parametrize("way", [RUN, PUBLISH, POST])
@pytest.mark.parametrize(
    ("line", "good", "field"),
    [
        (NAMES, "a b ", "r.payload.name is missing"),
        ("""body = "join(' ', map(&payload.name, requests))" """, "a b", "payload.name"),
    ],
    ids=["template", "body"],
)
def test_the_good_requests_are_sent_and_the_bad_ones_kept(way, line, good, field):
    script = batch(Script(config(way, line)), [{"name": "a"}, {"n": 1}, {"name": "b"}, {"n": 2}])
    assert sent(script) == [good]
    [(cause, failed)] = failures(script)
    assert field in cause and "payloads" not in cause
    assert (payloads_of(failed), failed["count"]) == ([{"n": 1}, {"n": 2}], 2)
    assert failed["service"]["targets"] == ["1", "3"]
    assert script.attempts[0].command_id != failed["id"]
    assert [it.partition(":")[0] for it in script.warnings] == ["a batch was split"]


def test_the_good_part_has_its_own_count_and_service():
    text = "{{ count }} {{ service.targets }} {{ requests | map(attribute='payload.n') | sum }}"
    script = Script(config(RUN, f'template = "{text}"', 'keep = "last"'))
    script.send(0, "s/0", {"n": 9})
    assert sent(batch(script, [{"n": 1}, {"n": "x"}, {"n": 2}])) == ['3 ["0", "2"] 3']
    assert failures(script)[0][1]["count"] == 1


@pytest.mark.parametrize(
    "line",
    [
        """body = "join(' ', requests[].payload)" """,
        """template = "{{ requests | map(attribute='payload') | sort | join(' ') }}" """,
        """template = "{% for r in requests %}{{ r.payload.strip() }} {% endfor %}" """,
    ],
    ids=["body", "only together", "method"],
)
@pytest.mark.parametrize("position", [0, 1, 3])
def test_a_file_named_2024_is_left_out_and_the_cause_names_the_fix(line, position):
    names = [b"a.txt", b"b.txt", b"c.txt"]
    names.insert(position, b"2024")
    script = batch(Script(config(RUN, line)), names)
    assert sent(script)[0].split() == ["a.txt", "b.txt", "c.txt"]
    [(cause, failed)] = failures(script)
    assert payloads_of(failed) == [2024]
    assert "payload" in cause.partition(";")[0] and 'payloads = "text"' in cause


@pytest.mark.parametrize("bad", ["a\r\nX-Admin: 1", "a\n", "a\0", "a\u2028"])
def test_a_request_that_would_break_a_header_is_left_out(bad):
    header = """headers.X-Names = "{{ requests | join(',', 'payload') }}" """
    script = batch(Script(config(POST, header)), ["ü", "b", bad])
    [attempt] = script.attempts
    assert attempt.headers == {"X-Names": "ü,b"}
    assert payloads_of(json.loads(attempt.body)) == ["ü", "b"]
    [(cause, failed)] = failures(script)
    assert cause.startswith("headers.X-Names: the value would contain a line break")
    assert payloads_of(failed) == [bad]


def test_a_request_that_makes_the_template_run_away_is_left_out():
    line = """template = "{% for r in requests %}{{ 'x' * r.payload }}{% endfor %}" """
    script = batch(Script(config(RUN, line)), [1, 10**10, 2, 2_000_000])
    assert sent(script) == ["xxx"]
    assert payloads_of(failures(script)[0][1]) == [10**10, 2_000_000]


@pytest.mark.parametrize("text", ["{{ absent }}", RUNAWAY, "{{ requests[5] }}"])
def test_a_failure_that_no_request_causes_leaves_the_command_whole(text):
    script = batch(Script(config(RUN, f'template = "{text}"')), [1, 2, 3])
    assert sent(script) == []
    assert [payloads_of(it) for _, it in failures(script)] == [[1, 2, 3]]


def test_a_restart_sends_the_same_good_part_and_a_retry_sends_the_rest():
    script = batch(Script(config(RUN, NAMES)), [{"name": "a"}, {}, {"name": "b"}])
    script.restart(3).until(4).end(4, 1)
    assert sent(script) == ["a b ", "a b "]
    assert script.attempts[0].command_id == script.attempts[1].command_id
    [(_, failed)] = failures(script)

    script.order(5, op="failed", retry=failed["id"])
    assert [it for _, it in failures(script.until(6))] == [failed]
    script.reload(7, config(RUN, NAMES.replace("name }}", "name | default('?') }}")))
    script.order(8, op="failed", retry=failed["id"])
    assert sent(script.until(9).end(9, 2))[2:] == ["? "]
    assert script.records(CommandRecord) == []


@pytest.mark.parametrize("restart", [False, True])
def test_a_batch_whose_text_is_too_large_goes_in_parts_and_in_order(restart):
    line = NAMES.replace("name }}", "name | center(900) }}")
    script = Script(config(RUN, line, "max_bytes = 2000"))
    script.send(0, "s/a", {"name": "first"}).until(2)
    script.send_together(*[(3, "s/a", {"name": it} if it != 4 else {}) for it in range(8)])
    script.order(3, op="flush")
    script.send(4, "s/a", {"name": "last"}).order(4, op="flush")
    script.end(5, 0)
    if restart:
        script.attempts.pop()
        script.restart(6).until(7)
    for at in range(8, 16):
        script.end(at, -1)
    assert "".join(sent(script)).split() == ["first", *"0123567", "last"]
    assert len({it.command_id for it in script.attempts}) == len(script.attempts)
    assert [payloads_of(it) for _, it in failures(script)] == [[{}]]


@trials(max_examples=40)
@given(st.lists(st.booleans(), min_size=1, max_size=20))
def test_each_request_is_either_sent_or_kept(goodness):
    payloads = [{"name" if good else "n": index} for index, good in enumerate(goodness)]
    script = batch(Script(config(PUBLISH, NAMES)), payloads)
    assert "".join(sent(script)).split() == [str(it["name"]) for it in payloads if "name" in it]
    kept = [it for _, command in failures(script) for it in payloads_of(command)]
    assert kept == [it for it in payloads if "n" in it]


@pytest.mark.parametrize("every", [1, 2, 50, 10**6])
def test_the_search_takes_n_log_n_steps_in_short_slices(every):
    stream = settings(config(RUN, NAMES)).streams["s"]

    def steps(count):
        payloads = [{} if it % every == every - 1 else {"name": "a"} for it in range(count)]
        payloads[-1] = {}
        command = batch(Script(config(RUN)), payloads).attempts[0].body
        slices = []
        try:
            slices.extend(prepare(stream, {}, command))
        except BadValueError:
            assert every == 1
        assert max(slices) < 2 * SLICE_STEPS
        return sum(slices)

    assert steps(1_024) / steps(64) <= 16 * log2(1_024) / log2(64)


def test_the_search_follows_one_slow_request_but_gives_up_on_many(monkeypatch):
    monkeypatch.setattr("tarry.config.stream.rendering._BASE_STEPS", 30_000)
    loops = RUNAWAY.replace("9999", "r.payload")
    text = "{% for r in requests %}" + loops + "{% endfor %}{{ count }}"
    script = batch(Script(config(RUN, f'template = "{text}"')), [1] * 40 + [999] + [1] * 23)
    assert sent(script) == ["63"]

    command = batch(Script(config(RUN)), [999] * 64).attempts[0].body
    slices = []
    with pytest.raises(BadValueError, match="more than"):
        slices.extend(prepare(script.attempts[0].stream, {}, command))
    assert sum(slices) < 4 * Meter(len(command)).limit


def slow_script(way):
    """A stream whose command has been rendering for one turn."""
    script = Script(config(way, f'template = "{RUNAWAY}"') + config(POST, NAMES, name="other"))
    script.send(0, "s/a", {"name": "slow"}).send(0.5, "other/a", {"name": "quick"})
    turn(script, 1.2)
    assert script.engine.next_deadline() <= START + 1_200_000
    return script


def turn(script, at):
    engine, now = script.engine, START + round(at * 1_000_000)
    engine.supply(now, engine.wanted, script.rows)
    effects = engine.drain()
    apply(effects.changes, script.rows)
    return effects


@pytest.mark.parametrize("way", [RUN, PUBLISH])
def test_a_slow_rendering_does_not_hold_up_another_stream(way):
    script = slow_script(way)
    attempts = [it.body for at in (1.6, 1.7, 1.8) for it in turn(script, at).attempts]
    assert attempts == [b"quick "]
    assert script.engine.is_rendering


@pytest.mark.parametrize("change", ["reload", "restart"])
def test_a_corrected_template_replaces_one_that_is_being_rendered(change):
    script = getattr(slow_script(RUN), change)(1.3, config(RUN, NAMES))
    assert sent(script.until(1.4)) == ["slow "]


def test_removing_a_stream_stops_its_rendering_and_keeps_the_command():
    script = slow_script(RUN).reload(1.3, config(POST, NAMES, name="other"))
    assert [payloads_of(it) for _, it in failures(script)] == [[{"name": "slow"}]]
    assert not script.engine.is_rendering


def test_many_published_commands_keep_their_order_across_turns():
    script = Script(config(PUBLISH, NAMES, "max_requests = 1"))
    script.send_together(*[(0, "s/a", {"name": it}) for it in range(300)])
    for at in range(1, 301):
        script.until(at)
    assert "".join(sent(script)).split() == [str(it) for it in range(300)]

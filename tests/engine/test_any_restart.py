"""Whatever the config and the cost function have become, a journal starts and loses no request."""

import json

from hypothesis import example, given, settings
from hypothesis import strategies as st

from tarry.engine.commands.state import Result
from tarry.engine.records import CommandRecord
from tests.support.engine import Script

MOODY = """
from pathlib import Path
def make():
    mood = Path(__file__).with_name("mood").read_text()
    assert mood != "gone"
    def cost(requests):
        assert mood != "refuses" or "a" not in requests
        return 5 * len({*requests} - {"a" if mood == "free" else ""})
    return cost
"""
MOODS = st.sampled_from(["", "gone", "refuses", "free"])
STREAM = '[streams.s]\nmax_wait = "1m"\nfields.id = "id"'
PYTHON = 'cost = { model = "python", factory = "moody:make" }'
CHOICES = [
    ['subscribe = "in/{site}/#"', 'subscribe = ["in/+/{shop}", "also/{shop}"]'],
    ['publish = "out"', 'publish = "out"\ncooldown = "9s"', 'run = ["true"]'],
    [
        PYTHON,
        PYTHON + '\nlocations = { b = ["x", "y"], c = 2.5 }',
        'cost = { model = "tree", levels = ["5s"], edges = { a = 0 } }',
        'cost = { model = "fixed", setup = "5s" }',
    ],
    ['policy = "envelope"', 'policy = "adaptive"', 'policy = "global-shift"'],
    ["", 'dedupe_by = "key"', "max_requests = 2", "max_keys = 1", "max_locations = 2"],
    ["", 'when = "payload.id > `0`"', 'body = "{requests: requests}"'],
]
CONFIGS = st.tuples(*map(st.sampled_from, CHOICES)).map(lambda lines: "\n".join([STREAM, *lines]))
STEPS = st.one_of(
    st.tuples(st.just("send"), st.sampled_from(["eu/a", "eu/b", "eu/c", "us/a"])),
    st.tuples(st.just("send"), st.just("eu/a")),
    st.tuples(st.just("cancel"), st.integers(1, 2)),
    st.tuples(st.just("restart"), st.tuples(MOODS, st.none() | CONFIGS)),
)


@settings(max_examples=80)
@given(CONFIGS, st.lists(STEPS, min_size=4, max_size=10))
@example(
    f"{STREAM}\n{CHOICES[0][0]}\npublish = 'out'\n{CHOICES[2][1]}",
    [("send", "eu/b"), ("restart", ("gone", f"{STREAM}\n{CHOICES[0][0]}\nrun = ['true']"))],
)
def test_every_request_is_served_rejected_or_cancelled(tmp_path, config, steps):
    (tmp_path / "moody.py").write_text(MOODY)
    (tmp_path / "mood").write_text("")
    script, sent, cancelled = Script(config, tmp_path / "t.toml"), [], set()
    for at, (step, what) in enumerate(steps, 1):
        if step == "send":
            script.send(at, f"in/{what}", {"id": at})
            sent.append((at, what))
        elif step == "cancel" and len(sent) >= what:
            number, topic = sent[-what]
            for key in topic.split("/"):
                if script.order(at, op="cancel", id=number, key=key)["status"] == "ok":
                    cancelled.add(number)
        elif step == "restart":
            mood, config = what[0], what[1] or config
            (tmp_path / "mood").write_text("" if mood == "gone" and PYTHON in config else mood)
            script.restart(at, config)
    for at in range(100, 100 * (len(sent) + 2), 100):
        for attempt in script.until(at).attempts:
            script.engine.deliveries.finished(attempt.number, Result("done"), 1)
    failed = [json.loads(it.payload) for it in script.records(CommandRecord)]
    commands = [*script.commands, *script.attempted, *failed]
    served = {it["id"] for command in commands for it in command["requests"]}
    rejected = {it["payload"]["id"] for it in script.notices("rejected")}
    assert not served & cancelled
    assert served | rejected | cancelled == {*dict(sent)}

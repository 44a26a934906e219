import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.daemon import stream
from tests.support.engine import Script

PURGE = """
[streams.purge]
subscribe = "sites/{site}/changed/#"
publish = "sites/{site}/purge"
max_wait = "30s"
cost = { model = "tree", setup = "2s", levels = ["500ms", "100ms"] }
"""


def test_a_command_has_exactly_this_shape():
    script = Script(PURGE).send(0, "sites/eu/changed/blog/feed", {"rev": 7}).finish()
    [message], [command] = script.sent, script.commands
    assert message.topic == "sites/eu/purge"
    assert re.fullmatch("[0-9A-HJKMNP-TV-Z]{26}", command["id"])
    assert [*command.items()][1:] == [
        ("stream", "purge"),
        ("key", {"site": "eu"}),
        ("reason", "deadline"),
        ("opened_at", "2026-12-21T09:00:00.000000Z"),
        ("due_at", "2026-12-21T09:00:02.600000Z"),
        ("cost", {"service": 2.6, "wait": 2.6}),
        (
            "service",
            {"nodes": ["blog", "blog/feed"], "targets": ["blog/feed"], "roots": ["blog/feed"]},
        ),
        ("count", 1),
        (
            "requests",
            [
                {
                    "topic": "sites/eu/changed/blog/feed",
                    "received_at": "2026-12-21T09:00:00.000000Z",
                    "payload": {"rev": 7},
                }
            ],
        ),
    ]


def test_ids_sort_by_time():
    script = Script(stream())
    for second in range(40):
        script.send(second, "in/s/eu")
    ids = [command["id"] for command in script.finish().commands]
    assert len(ids) == 40
    assert ids == sorted(set(ids))


@pytest.mark.parametrize(
    ("payload", "member"),
    [
        (
            b"[1.10,1e400,12345678901234567890123]",
            b'"payload":[1.10,1e400,12345678901234567890123]',
        ),
        (b'\xef\xbb\xbf{"a":1}\n', b'"payload":{"a":1}'),
        ("grüß".encode(), '"payload":"grüß"'.encode()),
        (b"NaN", b'"payload":"NaN"'),
        (b"", b'"payload":""'),
        (b"\xff\x00", b'"payload_base64":"/wA="'),
    ],
)
def test_a_payload_appears_as_json_text_or_base64(payload, member):
    [message] = Script(stream()).send(0, "in/s/eu", payload).finish().sent
    assert message.payload.endswith(member + b"}]}")


@pytest.mark.parametrize(
    ("lines", "locations", "service", "cost"),
    [
        (['cost.model = "fixed"'], ["a", "b"], {}, 1),
        (['cost.model = "line"', 'cost.per_unit = "1s"'], ["4", "2.5"], {"reach": 4}, 5),
        (
            ['cost.model = "coverage"', 'cost.default_weight = "2s"'],
            ["b", "a", "b"],
            {"resources": ["a", "b"]},
            5,
        ),
        (
            ['cost.levels = ["1s", "2s"]', 'locations.lamp = "floor/hub"'],
            ["lamp", "floor"],
            {
                "nodes": ["floor", "floor/hub"],
                "targets": ["floor", "floor/hub"],
                "roots": ["floor"],
            },
            4,
        ),
    ],
)
def test_each_model_names_its_service(lines, locations, service, cost):
    script = Script(stream("s", *lines, setup="1s"))
    for location in locations:
        script.send(0, f"in/s/eu/{location}")
    [command] = script.finish().commands
    assert (command["service"], command["cost"]["service"]) == (service, cost)


@pytest.mark.parametrize(("keep", "listed"), [("all", [0, 1, 2]), ("last", [1, 2]), ("none", [])])
def test_keep_chooses_the_listed_requests_and_not_the_count(keep, listed):
    script = Script(stream("s", f'keep = "{keep}"'))
    for number, location in enumerate("aba"):
        script.send(number / 100, f"in/s/eu/{location}", number)
    [command] = script.finish().commands
    assert [request["payload"] for request in command["requests"]] == listed
    assert (command["count"], command["service"]["targets"]) == (3, ["a", "b"])


def test_fields_give_the_id_key_and_location():
    fields = ['fields.id = "m.id"', 'fields.key = "who"', 'fields.location = "at"']
    script = Script(stream("s", *fields, 'publish = "out/{site}/{key}"'))
    script.send(0, "in/s/eu/ignored", {"m": {"id": 7}, "who": "ann", "at": "a/b"}).finish()
    [command] = script.commands
    assert script.sent[0].topic == "out/eu/ann"
    assert command["key"] == {"site": "eu", "key": "ann"}
    assert (command["service"]["targets"], command["requests"][0]["id"]) == (["a/b"], 7)


NAMES = st.text('ab"\\é😀/', max_size=30)
REQUESTS = st.tuples(NAMES, st.text('x"\n\0é', max_size=80), st.booleans())


@settings(max_examples=60)
@given(
    model=st.sampled_from(["tree", "fixed", "coverage"]),
    keep=st.sampled_from(["all", "last", "none"]),
    limit=st.integers(512, 2_000),
    by_broker=st.booleans(),
    requests=st.lists(REQUESTS, min_size=8, max_size=30),
)
def test_no_command_passes_max_bytes_or_the_brokers_limit(model, keep, limit, by_broker, requests):
    lines = [f'cost.model = "{model}"', f'keep = "{keep}"', 'fields.id = "id"']
    lines += ['fields.location = "at"', *['cost.default_weight = "1ms"'] * (model == "coverage")]
    script = Script(stream("s", *lines, f"max_bytes = {10**6 if by_broker else limit}"))
    script.engine.limit_packets(limit if by_broker else None)
    for number, (location, text, cancel) in enumerate(requests):
        script.send(0, "in/s/é", {"id": number, "at": location, "text": text})
        if cancel:
            script.order(0, op="cancel", stream="s", id=number - number % 3)
    for message in script.finish().sent:
        if message.stream:
            header = 9 + len(message.topic.encode()) if by_broker else 0
            assert header + len(message.payload) <= limit
    served, outcomes = sum(it["count"] for it in script.commands), script.outcomes
    assert served + outcomes["cancelled"] + outcomes["rejected"] == len(requests)


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=4,
)
MEMBERS = ["id", "key", "location", "urgent", "max_wait"]


@settings(max_examples=60)
@given(
    model=st.sampled_from(
        [[], ['cost.model = "line"', "cost.per_unit = 1"], ['cost.model = "fixed"']]
    ),
    junk=st.dictionaries(st.sampled_from(MEMBERS), JUNK, max_size=2),
    order=st.dictionaries(st.sampled_from(["stream", "key", "id", "transaction"]), JUNK),
    op=st.sampled_from(["flush", "cancel"]),
)
def test_whatever_comes_is_answered_in_json(model, junk, order, op):
    """An exception here would be a crash at every start, since the broker sends it again."""
    script = Script(stream("s", *model, *[f'fields.{name} = "{name}"' for name in MEMBERS]))
    script.send(0, "in/s/eu", {"id": 1, "key": "k", "location": 1} | junk).restart(0)
    assert script.order(0, op=op, **order)["status"] in ("ok", "error")
    assert script.outcomes["accepted"] + script.outcomes["rejected"] == 1
    assert all(json.loads(message.payload) for message in script.finish().sent)

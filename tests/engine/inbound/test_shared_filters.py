"""Several streams with the same filter: each gets every message and judges it by itself."""

import pytest

from tarry.config.load import read_settings
from tarry.config.stream.wiring import EMBEDDED_FILTERS
from tarry.engine.records import Pending
from tarry.errors import ConfigError
from tests.support.daemon import stream
from tests.support.engine import CONTROL, Script, settings

ALL = stream("all", 'subscribe = "feed/{room}/#"', 'publish = "all/{room}"')
HOT = stream("hot", 'subscribe = "feed/+/#"', 'publish = "hot"', 'when = "payload.t > `30`"')
STRICT = stream("strict", 'subscribe = "feed/{at}/#"', 'publish = "strict"', 'fields.id = "id"')


def served(script):
    """Each command's stream, key and payloads."""
    found = [
        (it["stream"], it["key"], [request["payload"] for request in it["requests"]])
        for it in script.finish().commands
    ]
    return sorted(found, key=lambda it: it[0])


def test_each_stream_applies_its_own_when_and_its_own_names():
    script = Script(ALL + HOT).send(0, "feed/hall/a", {"t": 20}).send(0, "feed/hall/a", {"t": 35})
    assert script.engine.filters == [CONTROL, "feed/+/#"]
    assert served(script) == [
        ("all", {"room": "hall"}, [{"t": 20}, {"t": 35}]),
        ("hot", {}, [{"t": 35}]),
    ]


def test_one_commit_journals_the_message_for_every_stream_and_a_restart_keeps_them_apart():
    script = Script(ALL + HOT).send(0, "feed/hall/a", {"t": 35})
    assert sorted(it.stream for it in script.records(Pending)) == ["all", "hot"]
    assert [payloads for _, _, payloads in served(script.restart(0))] == [[{"t": 35}]] * 2


@pytest.mark.parametrize("config", [STRICT + ALL, ALL + STRICT], ids=["first", "last"])
def test_a_rejection_or_a_duplicate_in_one_stream_does_not_affect_another(config):
    script = Script(config)
    for payload in ({}, {"id": 1}, {"id": 1}):
        script.send(0, "feed/hall/a", payload)
    assert [it["stream"] for it in script.notices("rejected")] == ["strict"]
    assert [(name, len(payloads)) for name, _, payloads in served(script)] == [
        ("all", 3),
        ("strict", 1),
    ]


def test_each_stream_decides_on_retained_messages():
    keeps = stream("keeps", 'subscribe = "feed/+/#"', 'publish = "kept"', 'retained = "accept"')
    script = Script(ALL + keeps).send(0, "feed/hall/a", 1, retained=True)
    assert served(script) == [("keeps", {}, [1])]


def test_the_subscription_stays_until_its_last_stream_is_removed():
    script = Script(ALL + HOT).reload(0, HOT)
    assert script.engine.stale_filters == []
    assert script.reload(0, stream("other")).engine.stale_filters == ["feed/+/#"]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (['subscribe = "feed/hall/#"', 'publish = "o"'], "give both streams the same filter"),
        (['subscribe = ["feed/+/#", "feed/+/#"]', 'publish = "o"'], "overlaps .* of stream other"),
        (['subscribe = "feed/+/#"', 'publish = "feed/a/b"'], "commands would loop"),
    ],
)
def test_sharing_does_not_allow_overlaps_or_loops(other, message):
    with pytest.raises(ConfigError, match=message):
        settings(ALL + stream("other", *other))


def test_a_done_topic_cannot_be_shared():
    with pytest.raises(ConfigError, match="overlaps the done topic"):
        settings(stream("a", 'done = "done/{site}"') + stream("b", 'done = "done/{site}"'))


def test_the_embedded_broker_counts_a_shared_filter_once():
    table = {
        "subscribe": "feed/#",
        "run": ["true"],
        "max_wait": "1s",
        "cost": {"model": "fixed", "setup": "1s"},
    }
    streams = {f"s{number}": table for number in range(EMBEDDED_FILTERS + 1)}
    assert read_settings({"streams": streams}, None, {}).streams.keys() == streams.keys()

import codecs
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tarry.config.load import load, read_settings
from tarry.config.settings import Address, Fields
from tarry.core.batch import Caps
from tarry.errors import ConfigError
from tests.support.daemon import stream
from tests.support.recipes import EXAMPLES, copied

EXTERNAL = '[mqtt]\nurl = "mqtt://broker"\n'


@pytest.fixture
def loaded(tmp_path):
    def read(config, **environ):
        file = tmp_path / "tarry.toml"
        file.write_bytes(config if isinstance(config, bytes) else config.encode())
        return load(file, environ)

    return read


def test_with_no_config_there_is_one_stream_on_the_embedded_broker():
    found = load(None, {"XDG_STATE_HOME": "/state"})
    [default] = found.streams.values()
    assert (default.name, default.subscribe.text, default.destination.topic.text) == (
        "default", "requests/#", "batches",
    )  # fmt: skip
    assert found.broker.listen == found.mqtt.address == Address("127.0.0.1", 18830)
    assert found.http == Address("127.0.0.1", 9883)
    assert found.state.dir == Path("/state/tarry")


def test_a_stream_has_the_documented_defaults(loaded):
    found = loaded(stream(max_wait="30s")).streams["s"]
    assert found.caps == Caps(
        max_wait=30_000_000, max_requests=10_000, max_bytes=1_000_000, max_keys=100_000
    )
    assert (str(found.policy), found.keep, found.accept_retained) == ("envelope", "all", False)
    assert (found.dedupe_window, found.fields) == (600_000_000, Fields())


def test_max_wait_can_be_off_or_bare_seconds(loaded):
    assert loaded(stream(max_wait="off")).streams["s"].caps.max_wait is None
    assert loaded(stream("s", "max_wait = 1.5")).streams["s"].caps.max_wait == 1_500_000


def test_the_environment_overrides_the_file(loaded):
    found = loaded(
        EXTERNAL + '[state]\ndir = "here"\n',
        TARRY_MQTT_URL="wss://other/ws",
        TARRY_MQTT_CLIENT_ID="second",
        TARRY_HTTP_LISTEN="off",
        TARRY_STATE_DIR="/there",
    )
    assert (found.mqtt.url, found.mqtt.client_id) == ("wss://other:443/ws", "second")
    assert (found.broker, found.http, found.state.dir) == (None, None, Path("/there"))


def test_a_mistake_in_the_environment_names_the_variable(loaded):
    with pytest.raises(ConfigError, match=r"^\$TARRY_MQTT_ULR: mqtt.ulr: .*did you mean url"):
        loaded("", TARRY_MQTT_ULR="mqtt://broker")


def test_paths_start_from_the_config_and_systemd_gives_the_default(loaded, tmp_path):
    assert loaded('[state]\ndir = "here"').state.dir == tmp_path / "here"
    assert loaded("", STATE_DIRECTORY="/var/lib/tarry").state.dir == Path("/var/lib/tarry")


@pytest.mark.parametrize(
    ("config", "key", "fix"),
    [
        ("[mqt]", "mqt", "did you mean mqtt?"),
        ("mqtt = 1", "mqtt", "start it with [mqtt]"),
        ('[mqtt]\nurl = "localhost:1883"', "mqtt.url", '"mqtt://host:1883"'),
        ('[mqtt]\nprotocol = "5"', "mqtt.protocol", "set url"),
        ('[mqtt]\nclient_id = "a/b"', "mqtt.client_id", "letters, digits"),
        ('[mqtt]\nclient_id = "a.b"', "mqtt.client_id", "use - or _"),
        (EXTERNAL + 'ca_file = "absent.pem"', "mqtt.ca_file", "cannot read"),
        ('[broker]\nlisten = "0.0.0.0:1883"', "broker.listen", "set broker.username"),
        ('[mqtt]\nusername = "a"', "mqtt.username", "broker.username"),
        ('[broker]\nusername = "a"\npassword = "$2a$11$abc"', "broker.password", "bcrypt"),
        ('[state]\nmax_pending_bytes = "1 GB"', "state.max_pending_bytes", "whole number"),
        ('[http]\nlisten = "localhost:99999"', "http.listen", "from 1 to 65535"),
        ('[state]\nurl = "postgresql://db"', "state.url", "set mqtt.url"),
        ('[streams.s]\nsubscribe = "a"\npublish = "b"\ncost = 1', "streams.s.max_wait", '= "30s"'),
        ('[streams.s]\nsubscribe = "a"\nrun = ["a"]\ncost = 1', "streams.s.max_wait", "for ever"),
        ('[streams.s]\nsubscribe = "a"\npublish = "b"\nmax_wait = 1', "streams.s.cost", '= "10s"'),
        ('[streams]\nsubscribe = "a"', "streams.subscribe", "as in [streams.site]"),
        ('[streams.s]\ncost = "5s"\ncost.learn = true\n', "cost.learn", "an earlier line"),
        (stream("s", "max_wiat = 1"), "streams.s.max_wiat", "did you mean max_wait?"),
        (stream(max_wait="soon"), "streams.s.max_wait", '"250ms"'),
        (stream("s", "max_wait = 30s"), "max_wait", "double quotes"),
        (stream("s", "keep = “all”"), "keep", "straight quotes"),
        (stream("s", "max_requests = 0"), "streams.s.max_requests", "from 1 to"),
        (stream("s", 'policy = "envelop"'), "streams.s.policy", "did you mean envelope?"),
        (stream("s", 'policy = "envelope:2"'), "streams.s.policy", "from 0 to 1"),
        (stream("s", 'policy = "window"'), "streams.s.policy", "window:2s"),
        (stream("s", 'policy = "balance"'), "streams.s.policy", "tarry replay"),
        (stream("s", "seed = 1"), "streams.s.seed", "global-shift"),
        (stream("s", 'subscribe = "a/#/b"'), "streams.s.subscribe", "last level"),
        (stream("s", 'subscribe = "$share/g/a/{site}"'), "streams.s.subscribe", "shard_by"),
        (stream("s", 'subscribe = "a b/{site}"'), "streams.s.subscribe", "has a space"),
        (stream("s", 'subscribe = "a/*/{site}"'), "streams.s.subscribe", "use + or #"),
        (stream("s", 'subscribe = "tarry/{site}/#"'), "streams.s.subscribe", "own topics"),
        (stream("s", 'publish = "$MQTT/x"'), "streams.s.publish", "choose another"),
        (stream("s", 'publish = "out/>"'), "streams.s.publish", "rename that level"),
        (stream("s", 'publish = "out/+"'), "streams.s.publish", "try {name}"),
        (stream("s", 'publish = "out/{room}"'), "streams.s.publish", "add a {room} level"),
        (stream("s", 'publish = "out/{key}"'), "streams.s.publish", "set fields.key"),
        (
            stream("s", 'fields.key = "tenant"', 'publish = "out/{tenant}"'),
            "streams.s.publish",
            "write {key} for the value of fields.key",
        ),
        (stream("s", 'cost.model = "trie"'), "streams.s.cost.model", "did you mean tree?"),
        (stream("s", 'cost.model = "line"'), "streams.s.cost.per_unit", "missing"),
        (stream("s", 'cost.levels = "1s"'), "streams.s.cost.levels", "must be a list"),
        (stream(setup="-1s"), "streams.s.cost.setup", "negative"),
        (stream("s", 'cost.edges.app.css = "1s"'), "streams.s.cost.edges.app", "in quotes"),
        (stream("s", 'fields.id = "a..b"'), "streams.s.fields.id", "dotted path"),
        (stream("s", 'shards = ["eu"]'), "streams.s.shard_by", "missing"),
        ("".join(stream(f"s{n}") for n in range(32)), "streams.s31.subscribe", "set mqtt.url"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_fix(loaded, tmp_path, config, key, fix):
    with pytest.raises(ConfigError) as raised:
        loaded(config)
    assert str(raised.value).startswith(f"{tmp_path / 'tarry.toml'}: {key}: ")
    assert fix in str(raised.value)


def test_another_broker_lifts_the_embedded_ones_limits(loaded):
    config = EXTERNAL + 'client_id = "a.b"\n' + stream("s", 'subscribe = "a b/*/{site}"')
    assert len(loaded(config + "".join(stream(f"s{n}") for n in range(99))).streams) == 100


@pytest.mark.parametrize(
    ("first", "second"),
    [("a/#", "a/b"), ("a/+/c", "a/b/+"), ("a/{x}", "a/#"), ("a/#", "a"), ("+/b", "a/#")],
)
def test_overlapping_filters_are_refused_naming_both(loaded, first, second):
    one = stream("one", f'subscribe = "{first}"', 'publish = "out/1/x"')
    two = stream("two", f'subscribe = "{second}"', 'publish = "out/2/x"')
    with pytest.raises(ConfigError, match=r"streams\.two\.subscribe: .* of stream one"):
        loaded(one + two)


@pytest.mark.parametrize("publish", ["in/s/x/done", "in/s/{site}", "in/{site}/x"])
def test_a_stream_that_feeds_itself_is_refused(loaded, publish):
    with pytest.raises(ConfigError, match="s → s"):
        loaded(stream("s", f'publish = "{publish}"'))


def test_streams_may_form_a_chain_but_not_a_cycle(loaded):
    chain = stream("a", 'publish = "in/b/{site}"') + stream("b", 'publish = "in/c/{site}"')
    assert list(loaded(chain + stream("c")).streams) == ["a", "b", "c"]
    with pytest.raises(ConfigError, match=r"a → b → c → a|b → c → a → b|c → a → b → c"):
        loaded(chain + stream("c", 'publish = "in/a/{site}"'))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    ],
)
def test_a_file_saved_on_windows_gives_the_same_settings(loaded, save):
    text = "# Café à côté\n" + stream("s", 'cost.levels = ["1s"]')
    assert loaded(save(text)).streams["s"].definition == loaded(text).streams["s"].definition


def test_a_code_page_is_refused_where_it_would_be_a_guess(loaded):
    with pytest.raises(ConfigError, match=r"line 7 is not UTF-8; save the file as UTF-8"):
        loaded(stream("s", 'cost.edges."café" = "1s"').encode("cp1252"))


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.stem)
def test_each_example_loads(file, tmp_path):
    assert load(copied(file, tmp_path), {}).streams


_WORDS = st.sampled_from(["1s", "off", "a/#", "{x}", "tree", "line", "coverage", "mqtt://h", ":1"])
_VALUES = st.recursive(
    _WORDS | st.text(max_size=8) | st.integers() | st.floats() | st.booleans() | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_WORDS, inner, max_size=2),
    max_leaves=4,
)
_PLACES = [
    *(f"mqtt.{key}" for key in ("url", "client_id", "protocol", "keepalive", "username")),
    *("mqtt", "mqtt.password", "broker.listen", "http.listen", "state.dir", "state.url"),
    *("streams", "streams.s", "streams.s.cost", "streams.s.fields", "streams.s.fields.id"),
    *(f"streams.s.{key}" for key in ("subscribe", "publish", "policy", "seed", "max_wait")),
    *(f"streams.s.{key}" for key in ("max_bytes", "keep", "shard_by", "shards", "locations")),
    *(f"streams.s.cost.{key}" for key in ("model", "setup", "levels", "edges", "weights")),
]


@settings(max_examples=600)
@given(st.lists(st.tuples(st.sampled_from(_PLACES), _VALUES), min_size=1, max_size=2))
def test_any_values_give_settings_or_a_named_error(changes):
    good = {"subscribe": "in/{x}/#", "publish": "out", "max_wait": 1, "cost": {"model": "tree"}}
    document = {"streams": {"s": good}}
    for place, value in changes:
        *tables, key = place.split(".")
        table = document
        for name in tables:
            if not isinstance(table.get(name), dict):
                table[name] = {}
            table = table[name]
        table[key] = value
    try:
        assert read_settings(document, Path("my.toml"), {}).streams
    except ConfigError as error:
        assert str(error).startswith("my.toml: ")


@settings(max_examples=300)
@given(st.integers(0, 150), st.integers(0, 5), st.binary(max_size=6))
def test_any_bytes_give_settings_or_a_named_error(loaded, at, cut, junk):
    good = stream().encode()
    try:
        assert loaded(good[:at] + junk + good[at + cut :]).streams
    except ConfigError as error:
        assert "tarry.toml: " in str(error)

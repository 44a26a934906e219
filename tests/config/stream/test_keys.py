import codecs
import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tarry.config.load import read_settings
from tarry.config.stream.keys import KEYS
from tarry.config.stream.read import stored_stream
from tarry.config.topics import Filter
from tarry.core.durations import SECOND
from tarry.core.gate import Rate, StartLimits
from tarry.errors import ConfigError

RUN, POST, PUBLISH = 'run = ["make"]', 'post = "https://host/path"', 'publish = "out/{site}"'
FIXED = 'cost.model = "fixed"'


def config(*lines, name="s"):
    usual = {"subscribe": f'"in/{name}/{{site}}/#"', "max_wait": '"1m"'}
    given = {line.partition("=")[0].strip() for line in lines}
    kept = [f"{key} = {value}" for key, value in usual.items() if key not in given]
    return "\n".join([f"[streams.{name}]", *kept, *lines, ""])


def loaded(text, folder=Path()):
    return read_settings(tomllib.loads(text), folder / "t.toml", {"TARRY_MQTT_URL": "mqtt://host"})


def read(*lines, folder=Path()):
    return loaded(config(*lines), folder).streams["s"]


@pytest.mark.parametrize(
    ("lines", "timeout", "concurrency"),
    [([RUN], 3_600, 8), ([POST], 30, 8), ([PUBLISH, 'done = "done/{site}"'], 3_600, None)],
)
def test_a_handler_needs_no_cost_and_no_policy(lines, timeout, concurrency):
    stream = read(*lines)
    assert (str(stream.policy), stream.model_name, stream.learn) == ("adaptive", "fixed", True)
    assert (stream.cost.footprint("a").cost, stream.worth) == (SECOND, 1)
    assert (stream.timeout, stream.retry_for) == (timeout * SECOND, 86_400 * SECOND)
    assert stream.start_limits == StartLimits(handler=True, concurrency=concurrency)
    assert not stream.drop_failed
    assert not read(*lines, FIXED).learn


@pytest.mark.parametrize("written", ["5/1m", "5/m", " 5 / 60s ", "5/60"])
def test_a_rate_is_attempts_and_a_period(written):
    assert read(PUBLISH, FIXED, f'rate = "{written}"').start_limits.rate == Rate(5, 60 * SECOND)


@pytest.mark.parametrize(
    ("lines", "key", "fix"),
    [
        ([], "publish", 'or run = ["make"]'),
        ([RUN, POST], "run", "remove post"),
        (['run = "make site"'], "run", '["sh", "-c"'),
        (["run = []"], "run", "start with a program"),
        (['run = ["make", 4]'], "run", "double quotes"),
        ([RUN, 'subscribe = "{a}/{A}"'], "subscribe", "TARRY_KEY_"),
        (['post = "host/path"'], "post", "https://host/path"),
        (['post = "https://{site}.host/"'], "post", "not in the host"),
        (['post = "https://host/{room}"'], "post", "add a {room} level"),
        (['post = "https://host/a#b"'], "post", "%23"),
        (['post = "https://host/100%"'], "post", "%25"),
        ([POST, 'headers_file = "absent"'], "headers_file", "cannot read"),
        ([RUN, 'headers_file = "absent"'], "headers_file", "without post"),
        (['post = "http://host"', 'ca_file = "ca.pem"'], "ca_file", "https://"),
        ([RUN, 'done = "done/{site}"'], "done", "without publish"),
        ([PUBLISH, 'done = "done"'], "done", "add a {site} level"),
        ([PUBLISH, 'done = "done/+"'], "done", "use {name}"),
        ([PUBLISH, 'done = "in/s/{site}/done"'], "done", "overlaps"),
        ([PUBLISH, 'done = "out/{site}"'], "publish", "would count as a report"),
        ([RUN, "timeout = 0"], "timeout", "more than 0"),
        ([PUBLISH, FIXED, 'timeout = "1s"'], "timeout", "without a handler"),
        ([RUN, 'retry_for = "ever"'], "retry_for", '"1d"'),
        ([RUN, "retry_on = 2"], "retry_on", "a list of exit codes"),
        ([RUN, "retry_on = [0]"], "retry_on", "from 1 to 255"),
        ([RUN, "retry_on = [503]"], "retry_on", "exit codes from 1 to 255"),
        ([POST, "retry_on = [2]"], "retry_on", "HTTP statuses from 300 to 599"),
        ([POST, "retry_on = [200]"], "retry_on", "from 300 to 599"),
        ([PUBLISH, FIXED, "retry_on = [2]"], "retry_on", "without run or post"),
        ([POST, 'stop_timeout = "5s"'], "stop_timeout", "without run"),
        ([RUN, 'stop_timeout = "2h"'], "stop_timeout", 'at most "1h"'),
        ([RUN, 'on_failure = "dorp"'], "on_failure", "did you mean drop?"),
        ([RUN, "concurrency = 0"], "concurrency", "from 1 to"),
        ([PUBLISH, FIXED, "concurrency = 1"], "concurrency", "set done"),
        ([RUN, "rate = 5"], "rate", '"5/1m"'),
        ([RUN, 'rate = "0/1m"'], "rate", "from 1 to"),
        ([RUN, 'rate = "5/0s"'], "rate", "more than 0"),
        ([RUN, 'cooldown = "-1s"'], "cooldown", "negative"),
        ([RUN, "max_locations = 0"], "max_locations", "from 1 to"),
        ([RUN, "subscribe = []"], "subscribe", "put a filter in it"),
        ([RUN, f"subscribe = {[*map(str, range(2_001))]}"], "subscribe", "more than 2000 filters"),
        ([RUN, 'subscribe = ["a/{x}", "b/{y}"]'], "subscribe", "same {name} levels"),
        ([RUN, 'subscribe = ["a/#", "a/b"]'], "subscribe", "overlaps 'a/#'"),
        ([RUN, "when = true"], "when", "double quotes"),
        ([RUN, 'when = "payload.a < 20"'], "when", "at character 13"),
        ([RUN, 'body = "payload"'], "body", "requests[].payload"),
        ([RUN, "retain_commands = true"], "retain_commands", "without publish"),
        ([PUBLISH, FIXED, 'retain_commands = "yes"'], "retain_commands", "true or false"),
        ([RUN, 'payloads = "json"'], "payloads", "auto, text, base64"),
        ([RUN, 'payloads = "text"', 'keep = "none"'], "payloads", "remove one"),
        ([RUN, 'dedupe_by = "key"'], "dedupe_by", "set fields.id"),
        ([RUN, 'dedupe_by = "keys"'], "dedupe_by", "did you mean key?"),
        ([RUN, "fields.id = []"], "fields.id", '["host.name"]'),
        ([PUBLISH, FIXED, "cost.learn = true"], "cost.learn", "without a handler"),
        ([RUN, "cost.learn = 2"], "cost.learn", "true or false"),
        ([RUN, 'cost.worth = "2s"'], "cost.worth", "such as 2 or 0.5"),
        ([RUN, "cost.lern = true"], "cost.lern", "did you mean learn?"),
        ([RUN, 'cost.model = "python"', "cost.learn = true"], "cost.learn", "no weights"),
    ],
)
def test_a_mistake_names_the_key_and_the_fix(lines, key, fix):
    with pytest.raises(ConfigError, match=rf"^t\.toml: streams\.s\.{key}: .*{re.escape(fix)}"):
        read(*lines)


@pytest.mark.parametrize(
    ("text", "key", "fix"),
    [
        ("[webhook]", "webhook.token_file", "TARRY_WEBHOOK_TOKEN"),
        ('[webhook]\ntoken_file = "absent"', "webhook.token_file", "cannot read"),
        ('[webhook]\ntoken = "t"\nlisten = ":9883"', "webhook.listen", "a port of its own"),
        ('[state]\ncommit_delay = "1h"', "state.commit_delay", '"1m"'),
    ],
)
def test_so_does_one_outside_the_streams(text, key, fix):
    with pytest.raises(ConfigError, match=rf"^t\.toml: {key}: .*{re.escape(fix)}"):
        loaded(text)


VALUES = st.recursive(
    st.sampled_from(["1s", "off", "5/1m", "a/{site}", "http://h/{site}", "count", "key", "text"])
    | st.text(max_size=6) | st.integers() | st.floats() | st.booleans() | st.dates(),
    lambda inner: st.lists(inner, max_size=2)
    | st.dictionaries(st.sampled_from(["learn", "worth", "model", "id"]), inner, max_size=2),
    max_leaves=3,
)  # fmt: skip


@settings(max_examples=400)
@given(st.sampled_from([RUN, POST, PUBLISH]), st.sampled_from([*KEYS]), VALUES)
def test_any_value_gives_a_stream_that_the_journal_can_keep_or_a_named_error(way, key, value):
    document = tomllib.loads(config(way, FIXED))
    document["streams"]["s"][key] = value
    try:
        stream = read_settings(document, Path("t.toml"), {}).streams["s"]
    except ConfigError as error:
        assert str(error).startswith("t.toml: streams.s.")
    else:
        assert stored_stream("s", stream.definition, Path.cwd()).meaning == stream.meaning


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ('max_wait = "60s"', 'max_wait = "1m"'),
        ("", "max_requests = 10000"),
        ("", 'policy = "adaptive"'),
        ('policy = "window:60s"', 'policy = "window:1m"'),
        ("", 'cost = { model = "fixed", setup = 1, learn = true, worth = 1 }'),
        (
            'cost = { model = "tree", levels = [1] }',
            'cost = { model = "tree", levels = ["1s", 0] }',
        ),
        ('subscribe = "a/#"', 'subscribe = ["a/#"]'),
        ('fields.id = "a.b"', 'fields.id = ["a", "b"]'),
        ('when = "payload.a==`1`"', 'when = "payload.a == `1`"'),
        ('rate = "5/1m"', 'rate = "5/60s"'),
    ],
)
def test_a_respelling_means_the_same(one, other):
    assert read(RUN, one).meaning == read(RUN, other).meaning


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ('max_wait = "60s"', 'max_wait = "61s"'),
        ('policy = "envelope:0.5"', 'policy = "envelope:0.5000001"'),
        ('cost = { model = "tree", levels = [1] }', 'cost = { model = "tree", levels = [0, 1] }'),
        ('fields.id = "a.b"', 'fields.id = ["a.b"]'),
        ('when = "payload == `1`"', 'when = "payload == `true`"'),
    ],
)
def test_a_change_does_not(one, other):
    assert read(RUN, one).meaning != read(RUN, other).meaning


def test_every_key_counts_toward_the_meaning():
    assert read(RUN).meaning.keys() == {*KEYS}


def test_each_stream_is_compared_with_few_others(monkeypatch):
    compared, meets = [], Filter.meets
    monkeypatch.setattr(Filter, "meets", lambda *both: compared.append(both) or meets(*both))
    chain = (config(f'publish = "in/s{n + 1}/{{site}}"', FIXED, name=f"s{n}") for n in range(1_000))
    assert len(loaded("".join(chain)).streams) == 1_000
    assert len(compared) < 5_000


@pytest.mark.parametrize(
    ("url", "site", "sent"),
    [
        ("https://host/{site}?q={site}", "a/b?&#", "https://host/a%2Fb%3F%26%23?q=a%2Fb%3F%26%23"),
        ("HTTP://host/é x/{site}", "{site}", "http://host/%C3%A9%20x/%7Bsite%7D"),
        ("https://host?q={site}", "..", "https://host?q=.."),
    ],
)
def test_a_key_stays_text_in_a_url(url, site, sent):
    assert read(f'post = "{url}"').destination.url({"site": site}) == sent


@pytest.mark.parametrize("site", ["", ".", "..", "../a", "a\\..", "..;"])
def test_a_key_cannot_climb_the_path(site):
    with pytest.raises(ValueError, match="into the path"):
        read('post = "https://host/a/{site}/b"').destination.url({"site": site})


@pytest.mark.parametrize(
    "saved",
    [
        b"Authorization: Bearer abc\nX-Tag: a: b",
        codecs.BOM_UTF8 + b"# mine\r\n\r\n Authorization :Bearer abc \r\nX-Tag:\ta: b\r\n",
        "Authorization: Bearer abc\r\nX-Tag: a: b\r\n".encode("utf-16"),
    ],
)
def test_headers_are_read_however_they_were_saved(tmp_path, saved):
    (tmp_path / "headers").write_bytes(saved)
    stream = read(POST, 'headers_file = "headers"', folder=tmp_path)
    assert stream.destination.secret_headers == {"Authorization": "Bearer abc", "X-Tag": "a: b"}
    assert "abc" not in repr(stream) + repr(stream.meaning) + stream.definition


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("Bearer hush", "must be like"),
        ('"Authorization: hush"', "no quotes"),
        ("Authorization: hush\u200b", "invisible"),
        ("Idempotency-Key: hush", "sets this header itself"),
        ("x-tag: hush", "an earlier line"),
    ],
)
def test_a_bad_header_is_named_by_its_line_and_never_repeated(tmp_path, line, fix):
    (tmp_path / "headers").write_text(f"X-Tag: a\n{line}\n")
    with pytest.raises(ConfigError, match=f"headers, line 2: .*{fix}") as raised:
        read(POST, 'headers_file = "headers"', folder=tmp_path)
    assert "hush" not in str(raised.value)


def test_an_empty_headers_file_does_not_take_the_secret_away(tmp_path):
    (tmp_path / "headers").write_text("\n")
    with pytest.raises(ConfigError, match="headers is empty"):
        read(POST, 'headers_file = "headers"', folder=tmp_path)

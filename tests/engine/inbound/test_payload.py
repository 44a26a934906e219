import codecs
import json
from base64 import b64decode
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tarry.config.load import load
from tarry.engine.inbound.payload import member, parse
from tarry.engine.inbound.router import Rejection, Router
from tarry.engine.limits import NESTING
from tests.support.daemon import stream

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=5,
)
SHARDS = st.sampled_from([b"[", b"]", b"{", b'"', b"\\", b"\\ud800", b"1e999", b"-", b"\xff", b":"])
PAYLOADS = (
    st.binary(max_size=20)
    | JSON.map(lambda value: json.dumps(value).encode())
    | st.lists(SHARDS, max_size=6).map(b"".join)
)


def carried(payload):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(b"{%b}" % member(payload), parse_float=Decimal, parse_constant=refuse)


def test_numbers_stay_as_written():
    payload = b'{"a": 1.10, "b": 1e400, "c": 123456789012345678901234567890}'
    assert member(payload) == b'"payload":' + payload


@pytest.mark.parametrize(
    "payload",
    [
        codecs.BOM_UTF8 + b'{"a": 1}',
        b'{"a": 1}\r\n',
        b'{\n "a": 1\n}',
        b'{\r"a": 1}',
        '{"a": 1}'.encode("utf-16"),
    ],
)
def test_a_mark_or_a_newline_changes_nothing(payload):
    assert parse(payload) == carried(payload)["payload"] == {"a": 1}
    assert len(member(payload).splitlines()) == 1


@pytest.mark.parametrize("text", ["", "on", "NaN", '{"a": NaN}', "{'a': 1}", "é", "[1] [2]"])
def test_what_is_not_json_is_carried_as_a_string(text):
    assert carried(text.encode()) == {"payload": text}


def test_an_integer_that_python_would_refuse_is_carried_as_a_string():
    assert carried(b"9" * 4_300) == {"payload": 10**4_300 - 1}
    for text in ("9" * 4_301, '{"a": [-%s]}' % ("9" * 4_301)):
        assert carried(text.encode()) == {"payload": text}
    assert carried(b'["%b"]' % (b"9" * 4_301)) == {"payload": ["9" * 4_301]}


@pytest.mark.parametrize(
    ("mode", "payload", "listed"),
    [
        ("text", b"1234E567", b'"payload":"1234E567"'),
        ("text", b"\xff", b'"payload_base64":"/w=="'),
        ("base64", b"{}", b'"payload_base64":"e30="'),
    ],
)
def test_a_stream_may_choose_how_payloads_are_listed(mode, payload, listed):
    assert member(payload, mode) == listed


def test_nesting_has_a_limit_and_brackets_in_strings_do_not_count():
    deepest, beyond = ("[" * n + "]" * n for n in (NESTING, NESTING + 1))
    assert parse(deepest.encode()) == json.loads(deepest)
    assert parse(json.dumps(['"' + beyond]).encode()) == ['"' + beyond]
    assert carried(beyond.encode()) == {"payload": beyond}
    with pytest.raises(ValueError, match="nested deeper than 64"):
        parse(b"[" * 100_000)


@settings(max_examples=500)
@given(PAYLOADS)
def test_any_payload_is_carried_in_valid_json(payload):
    [(name, value)] = carried(payload).items()
    if name == "payload_base64":
        assert b64decode(value) == payload
    elif value != payload.decode(errors="replace"):
        assert value == json.loads(payload, parse_float=Decimal)


@pytest.fixture(scope="module")
def router(tmp_path_factory):
    fields = [
        f'fields.{name} = "{name}"' for name in ("id", "location", "key", "urgent", "max_wait")
    ]
    file = tmp_path_factory.mktemp("config") / "tarry.toml"
    file.write_text(
        stream("tree", *fields)
        + stream("fixed", *fields, 'cost.model = "fixed"')
        + stream("line", *fields, 'cost.model = "line"', "cost.per_unit = 1")
        + stream("coverage", *fields, 'cost.model = "coverage"', "cost.default_weight = 1")
    )
    return Router(load(file, {}).streams.values())


@settings(max_examples=600)
@given(
    st.sampled_from(["tree", "fixed", "line", "coverage"]),
    st.sampled_from(["id", "location", "key", "urgent", "max_wait"]),
    PAYLOADS,
)
def test_any_field_gives_a_request_or_a_reason(router, model, name, value):
    fields = {"id": b"1", "location": b"2", "key": b'"k"'} | {name: value}
    payload = b"{%b}" % b",".join(b'"%b":%b' % (k.encode(), v) for k, v in fields.items())
    [routed] = router.route(f"in/{model}/eu", payload)
    if isinstance(routed, Rejection):
        assert 10 < len(routed.reason.encode()) < 400
    else:
        assert routed.footprint.cost >= 200_000
        assert "\0" not in routed.key[1]

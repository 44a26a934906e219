import json
from decimal import Decimal

import pytest
from hypothesis import example, given
from hypothesis import settings as trials

from tarry.config.stream.rendering import finish
from tarry.core.values import BadValueError
from tarry.engine.commands.body import render
from tarry.engine.inbound.payload import member
from tests.engine.inbound.test_payload import PAYLOADS
from tests.support.daemon import stream
from tests.support.engine import settings


def body(expression, *payloads, lines=()):
    found = settings(stream("s", f"body = {json.dumps(expression)}", *lines)).streams["s"]
    listed = b",".join(b"{%b}" % member(it, found.payloads) for it in payloads)
    command = b'{"count":%d,"requests":[%b]}' % (len(payloads), listed)
    return finish(render(found, {"site": "eu"}, command))[:2]


def test_a_string_goes_as_bare_text_and_anything_else_as_json():
    payloads = b'{"name": "K\xc3\xbcche \\"1\\""}', b'{"name": "hall"}'
    names = "requests[].payload.name"
    assert body(f"join('\n', {names})", *payloads) == ('Küche "1"\nhall'.encode(), False)
    assert body(f"{{n: count, last: {names} | [-1]}}", *payloads) == (
        b'{"n":2,"last":"hall"}',
        True,
    )


@pytest.mark.parametrize(
    "number", [b"21.50", b"1e400", b"1E2", b"0.1234567890123456789", b"9" * 30, b"-0.0"]
)
def test_a_number_is_sent_as_it_came(number):
    for expression in ("@", "max([@])", "to_string(@)", "to_number(to_string(@))"):
        assert body(f"requests[0].payload | {expression}", number)[0] == number


@pytest.mark.parametrize("payload", [b"1234E567", b'"quoted"', b'{ "a" : 1 }\n', b""])
def test_with_text_payloads_a_message_is_passed_on_byte_for_byte(payload):
    assert body("requests[-1].payload", payload, lines=['payloads = "text"']) == (payload, False)


@pytest.mark.parametrize(
    ("expression", "payload", "cause"),
    [
        ("requests[0].payload.absent", b"{}", r"is missing: requests\[\].payload.absent"),
        ("join(',', requests[].payload)", b"[7777]", r"join\(\) takes array of string"),
        ("sum(requests[].payload)", b"1e400", "too large"),
        ("[requests, requests]", b"a" * 300, "it has 63. bytes, and max_bytes is 512"),
    ],
    ids=["missing", "type", "infinite", "size"],
)
def test_a_body_that_cannot_be_made_says_why(expression, payload, cause):
    with pytest.raises(BadValueError, match=f"^body: .*{cause}") as raised:
        body(expression, payload, lines=["max_bytes = 512"])
    assert "7777" not in str(raised.value)


@trials(max_examples=150)
@given(PAYLOADS)
@example(b'"\\ud800"')
@example(b'{"\\udc00": 1}')
@example(b"9" * 4_300)
@example(b"-" + b"9" * 4_300)
@example(b"9" * 4_301)
@example(b"0." + b"9" * 5_000)
@example(b"[" * 64 + b"]" * 64)
def test_no_payload_can_spoil_the_body_of_the_others(payload):
    sent, _ = body("requests", payload, b"1")
    listed = b'[{%b},{"payload":1}]' % member(payload)
    assert json.loads(sent, parse_float=Decimal) == json.loads(listed, parse_float=Decimal)

import re
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tarry.config.stream.expression import EXPRESSION_LENGTH, read_expression
from tarry.core.values import BadValueError
from tests.support.daemon import stream

FIELDS = ("topic", "payload")


@pytest.mark.parametrize(
    ("text", "character", "fix"),
    [
        ("payload.contact == false", 20, "use backticks: `false`"),
        ("payload.on != True", 15, "use backticks: `true`"),
        ("payload.rooms[?open == true]", 24, "use backticks: `true`"),
        ("payload.battery < 20", 19, "as in `20`"),
        ("payload.level > 2.5", 17, "as in `2.5`"),
        ("payload.state = 'ON'", 15, "write =="),
        ('payload.state == "ON"', 18, "single quotes: 'ON'"),
        ("payload.state == ON", 18, "or 'ON' for text"),
        ("payload.state == `ON`", 18, "text goes in single quotes"),
        ("payload.state == ‘ON’", 18, "straight quotes"),
        ("payload.state == 'ON", 18, "close this '"),
        ("payload.a and payload.b", 11, "write &&"),
        ("payload.a & payload.b", 11, "write &&"),
        ("payload.a == `1` | payload.b == `1`", 20, "write ||"),
        ("$.payload", 1, "leave $ out"),
        ("payload.link-quality", 13, 'a."b-c"'),
        ("payload.Tür", 10, 'payload."Tür"'),
        ("payload\xa0< `20`", 8, "non-breaking space"),
        ("payload.battery <", 18, "ends too soon"),
        ("battery < `20`", 1, "write payload.battery"),
        ("paylod.battery", 1, "did you mean payload?"),
        ("startswith(topic, 'a')", 1, "did you mean starts_with()?"),
        ("payload && contains(topic)", 12, "takes 2"),
    ],
)
def test_a_mistake_has_its_place_and_its_fix(text, character, fix):
    with pytest.raises(ValueError, match=rf"^at character {character}\b.*{re.escape(fix)}"):
        read_expression(text, FIELDS)


@pytest.mark.parametrize(
    "text",
    [
        "!(payload.a) && !payload[0] && !contains(payload.a, topic) && !topic",
        "payload | @.payload",
        "payload.true == `true`",
        'payload."link-quality" > `5` && payload."温度"',
        "payload.rooms[?open == `false` && name != 'a`b'].name | length(@) > `0`",
        "{null: payload, topic: topic}",
        "sort_by(payload, &age)[0].age == `1`",
        "not_null(payload.a, payload.b, `[1, 2]`)",
        'payload.a == `"x\\`y"`',
        "payload.a\n  || payload.b",
    ],
)
def test_what_only_looks_like_a_mistake_is_taken(text):
    assert read_expression(text, FIELDS).fields <= {*FIELDS}


@pytest.mark.parametrize(
    ("text", "problem"),
    [(" ", "is empty"), ("(" * 4_000, "too deeply"), ("a" * (EXPRESSION_LENGTH + 1), "longer")],
    ids=["empty", "deep", "long"],
)
def test_an_expression_has_limits(text, problem):
    with pytest.raises(ValueError, match=problem):
        read_expression(text, FIELDS)


PIECES = [
    "payload", "a", "1", "-1", "`1`", "'x'", '"q"', "&&", "||", "==", "[?", "[]", "[*]", "[::0]",
    "length(", "to_number(", "sum(", "sort_by(", "max_by(", "merge(", "join(", "ceil(", "map(",
    *".,:|!&@*<()[]{}'` ",
]  # fmt: skip


@settings(max_examples=600)
@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=7).map("".join))
def test_any_text_is_refused_with_a_place_or_can_be_evaluated(text):
    try:
        expression = read_expression(f"payload | {text}", FIELDS)
    except ValueError as error:
        assert str(error).startswith("at character ")
        return
    for payload in ([{"a": 1}, {"a": "secret"}], {"a": [1.5]}, "secret"):
        try:
            assert isinstance(expression.render({"payload": payload})[0], bytes)
        except BadValueError as error:
            assert "secret" not in str(error)


@pytest.mark.parametrize(("line", "imported"), [("", "False"), ('when = "payload"', "True")])
def test_the_library_is_imported_only_for_a_config_that_needs_it(tmp_path, line, imported):
    (tmp_path / "t.toml").write_text(stream("s", line))
    program = (
        "import sys, pathlib, tarry.runtime.daemon, tarry.config.load as config;"
        "config.load(pathlib.Path('t.toml')); print('jmespath' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert output.strip() == imported


@pytest.mark.parametrize("path", ["payload.a", "payload.b[0].a", "payload.b[?a]", "payload.b[].a"])
@pytest.mark.parametrize("value", [True, None])
def test_not_applies_to_a_whole_path(path, value):
    message = {"topic": "t", "payload": {"a": value, "b": [{"a": value}]}}
    for text in (f"!{path}", f"!{path} && topic", f"!{path} == `true`"):
        assert read_expression(text, FIELDS).holds(message) == (not value)


def test_more_expressions_than_the_library_caches_can_be_read():
    for number in range(600):
        assert read_expression(f"payload == `{number}`", FIELDS).holds({"payload": number})

import json

import pytest

from tarry.config.settings import PARSED_BYTES
from tarry.engine.inbound.router import Filtered, Rejection, Request, Router
from tests.support.daemon import stream
from tests.support.engine import encoded, settings


def router(*lines, **options):
    return Router(settings(stream("s", *lines)).streams.values(), **options)


def route(payload, *lines, topic="in/s/eu", **options):
    [verdict] = router(*lines, **options).route(topic, encoded(payload))
    return verdict


def when(expression):
    return f"when = {json.dumps(expression)}"


@pytest.mark.parametrize(
    ("expression", "taken", "ignored"),
    [
        ("payload.battery < `20`", {"battery": 19.5}, {"battery": 20}),
        ("payload.battery < `20`", b'\xef\xbb\xbf{"battery": 1.0e1}', {"linkquality": 3}),
        ("payload.battery", {"battery": 0}, {"battery": None}),
        ("payload.contact == `false`", {"contact": False}, {"contact": 0}),
        ("payload.n == `1`", b'{"n": 1.00}', {"n": True}),
        ("payload == `9007199254740993`", 9007199254740993, 9007199254740992),
        ("payload == 'ON'", b"ON", b"OFF"),
        ("payload == 'ON'", "ON", b""),
        ("to_number(payload.a) < `20`", {"a": "007"}, {"a": "low"}),
        ("payload.a < `20` || payload.b", {"a": "x", "b": True}, {"a": 30}),
    ],
)
def test_when_takes_some_messages_and_ignores_the_rest(expression, taken, ignored):
    routes = router(when(expression))
    for _ in range(2):  # what is remembered of a topic must not decide
        assert type(routes.route("in/s/eu", encoded(taken))[0]) is Request
        [other] = routes.route("in/s/eu", encoded(ignored))
        assert (type(other), other.doubt) == (Filtered, None)


@pytest.mark.parametrize(
    ("expression", "payload", "doubt"),
    [
        ("payload.a < `20`", {"a": "hush"}, "to_number() converts text"),
        ("payload.a", b"hush", "the payload is not JSON"),
        ("payload.a != 'OFF'", b"hush", "the payload is not JSON"),
        ("!(payload.a) && topic", b"hush", "the payload is not JSON"),
        ("payload.a || !topic", b"", "the payload is not JSON"),
        ("payload == 'a'", b"hush\xff", "neither JSON nor text"),
        ("abs(payload)", "hush", "abs() takes number, and was given string"),
        ("payload", "hush" * PARSED_BYTES, "larger than"),
        ("payload", b"[" * 99 + b"]" * 99, "nested deeper"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_when_is_false_of_what_it_cannot_judge_and_says_why(expression, payload, doubt):
    routed = route(payload, when(expression))
    assert doubt in routed.doubt
    assert "hush" not in routed.doubt


def test_when_comes_before_any_field_and_reads_no_payload_that_it_does_not_name():
    line = when("!ends_with(topic, '/availability')")
    ignored = route(b"online", line, 'fields.id = "id"', topic="in/s/eu/availability")
    assert (type(ignored), ignored.doubt) == (Filtered, None)
    assert type(route(b"\xff" * 2 * PARSED_BYTES, line)) is Request


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("joint", "test", "verdict"), [(" || ", "topic", Request), (" && ", "!topic", Filtered)]
)
def test_the_topic_can_decide_where_the_payload_cannot(order, joint, test, verdict):
    routed = route(b"online", when(joint.join(["payload.a", test][::order])))
    assert (type(routed), getattr(routed, "doubt", None)) == (verdict, None)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("failing", ["contains(payload.title, 'x')", "abs(payload.level) > `1`"])
def test_one_side_can_decide_where_the_other_raises_an_error(order, failing):
    def judge(joint, level):
        line = when(joint.join([failing, "payload.level == 'high'"][::order]))
        routed = route({"level": level}, line)
        return type(routed), bool(getattr(routed, "doubt", None))

    assert judge(" || ", "high") == (Request, False)
    assert judge(" && ", "low") == (Filtered, False)
    assert judge(" || ", "low") == judge(" && ", "high") == (Filtered, True)


def test_what_was_taken_before_is_not_judged_again():
    assert type(route(b"", when("payload.a"), judge=False)) is Request


def test_filters_share_a_key_wherever_each_has_its_levels():
    routes = router('subscribe = ["a/{site}/{room}/#", "b/{room}/+/{site}"]')
    one, other = (routes.route(it, b"")[0] for it in ("a/eu/hall/x", "b/hall/x/eu"))
    assert one.key == other.key == ("eu", "hall")
    assert one.footprint == other.footprint
    assert one.stream.filters() == ["a/+/+/#", "b/+/+/+"]


def test_a_list_of_steps_reaches_a_json_key_with_a_dot():
    payload = {"tags": [{"host.name": "web", "host": {"name": "other"}}]}
    assert route(payload, 'fields.key = ["tags", 0, "host.name"]').key == ("eu", "web")
    assert route(payload, 'fields.key = "tags.0.host.name"').key == ("eu", "other")


@pytest.mark.parametrize("key", ["+15550100", "ann+news@example.org", "acme/api", "#1", "$5"])
def test_a_key_is_free_unless_it_enters_a_topic(key):
    assert route({"to": key}, 'fields.key = "to"', embedded=True).key == ("eu", key)
    for line in ('publish = "out/{key}"', 'done = "done/{site}/{key}"'):
        routed = route({"to": key}, 'fields.key = "to"', line)
        assert type(routed) is Rejection
        assert "would redirect" in routed.reason


@pytest.mark.parametrize(
    ("hint", "urgent", "warned"),
    [
        (True, True, False), ("ON", True, False), (" yes", True, False), (1, True, False),
        ("OFF", False, False), (None, False, False),
        ("", False, True), ("critical", False, True), ([], False, True),
    ],
)  # fmt: skip
def test_a_hint_of_urgency_never_costs_the_request(hint, urgent, warned):
    request = route({"u": hint}, 'fields.urgent = "u"')
    assert (request.urgent, bool(request.warning)) == (urgent, warned)


@pytest.mark.parametrize("payload", [{"w": "soon"}, {"w": -1}, {"w": [1]}, {"w": True}, b"text"])
def test_nor_does_a_hint_of_a_wait(payload):
    request = route(payload, 'fields.max_wait = "w"')
    assert request.max_wait is None
    assert request.warning


def test_a_report_is_known_by_its_topic():
    routes = router('subscribe = "in/{site}/{room}"', 'done = "done/{room}/{site}"')
    assert routes.report("done/hall/eu")[1] == ("eu", "hall")
    assert routes.report("done/hall") is None

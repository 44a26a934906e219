import pytest

from tarry.config.settings import PARSED_BYTES
from tarry.core.durations import SECOND
from tarry.engine.inbound import dedupe as seen
from tarry.engine.limits import KEY_LENGTH, REJECTED_BYTES
from tarry.engine.records import Pending, Seen
from tests.support.daemon import stream
from tests.support.engine import START, Script, ids

ID = 'fields.id = "id"'


def script_of(*lines, **options):
    return Script(stream("s", *lines, **{"setup": "10s"} | options))


def test_a_request_at_the_deadline_joins_and_a_later_one_does_not_though_the_timer_is_late():
    script = script_of()
    script.send_together(*[(at, "in/s/eu", b"") for at in (0, 10, 20.000001)])
    assert script.finish().served() == [(20, "deadline", 2), (30.000001, "deadline", 1)]


def test_keys_and_streams_are_batched_apart():
    script = Script(stream("a", setup="2s") + stream("b", setup="1s"))
    script.send(0, "in/a/eu").send(0.5, "in/a/us").send(0.5, "in/b/eu")
    assert script.engine.next_deadline() == START + 1.5 * SECOND
    assert [it.topic for it in script.until(2.1).sent] == ["out/b/eu", "out/a/eu"]  # as due


def test_a_free_request_goes_alone_and_leaves_the_batch_as_it_is():
    script = script_of('cost.edges.costly = "5s"', ID, setup="0s")
    script.send(0, "in/s/eu/costly", {"id": 1}).send(1, "in/s/eu/free", {"id": 2})
    assert script.finish().served() == [(1, "free", 1), (5, "deadline", 1)]


def test_max_wait_ends_a_batch_that_steady_traffic_would_keep_open():
    script = script_of(max_wait="25s")
    for at in range(0, 40, 4):
        script.send(at, "in/s/eu")
    assert script.finish().served() == [(25, "max_wait", 7), (46, "deadline", 3)]


def test_max_requests_serves_at_the_request_that_fills_the_batch():
    script = script_of("max_requests = 2").send(0, "in/s/eu").send(1, "in/s/eu").send(2, "in/s/eu")
    assert script.finish().served() == [(1, "max_requests", 2), (12, "deadline", 1)]


def test_max_bytes_serves_before_the_request_that_does_not_fit():
    script = script_of("max_bytes = 1500")
    for at in range(3):
        script.send(at, "in/s/eu", b"x" * 400)
    assert script.finish().served() == [(2, "max_bytes", 2), (12, "deadline", 1)]


@pytest.mark.parametrize("size", [900, 10**7])
def test_a_request_too_large_for_any_command_is_rejected_and_disturbs_no_batch(size):
    script = script_of("max_bytes = 1000").send(0, "in/s/eu").send(1, "in/s/eu", b"x" * size)
    [notice] = script.notices("rejected")
    assert "max_bytes" in notice["reason"]
    assert (notice["payload_bytes"], len(notice["payload"])) == (size, min(size, REJECTED_BYTES))
    assert script.finish().served() == [(10, "deadline", 1)]


def test_max_keys_serves_the_oldest_batch():
    script = script_of("max_keys = 2")
    for at, key in enumerate("abac"):
        script.send(at, f"in/s/{key}")
    assert script.served() == [(3, "max_keys", 2)]
    assert script.commands[0]["key"] == {"site": "a"}


def test_a_batch_with_too_many_locations_is_served_for_its_footprint():
    script = script_of('cost.levels = ["1s"]')
    script.engine.states["s"].stream.cost.max_pieces = 3
    for location in "abcd":
        script.send(0, f"in/s/eu/{location}")
    assert script.finish().served() == [(0, "footprint", 3), (11, "deadline", 1)]


def test_an_urgent_request_serves_its_own_batch_now():
    script = script_of('fields.urgent = "now"').send(0, "in/s/eu", {}).send(0, "in/s/us", {})
    script.send(1, "in/s/eu", {"now": False}).send(2, "in/s/eu", {"now": True})
    assert script.finish().served() == [(2, "urgent", 3), (10, "deadline", 1)]


@pytest.mark.parametrize(("wait", "due"), [("2s", 3), (0.5, 1.5), ("1h", 8), (0, 1)])
def test_a_request_can_shorten_the_deadline_and_never_lengthen_it(wait, due):
    script = script_of('fields.max_wait = "wait"', max_wait="8s").send(0, "in/s/eu", {})
    script.send_together((1, "in/s/eu", {"wait": wait}), (1, "in/s/eu", {"wait": "1d"}))
    assert script.finish().served() == [(due, "max_wait", 3)]


def test_a_retained_message_is_ignored_unless_the_stream_accepts_it():
    script = Script(stream("a") + stream("b", 'retained = "accept"'))
    script.send(0, "in/a/eu", retained=True).send(0, "in/b/eu", retained=True).finish()
    assert [message.topic for message in script.sent] == ["out/b/eu"]
    assert script.outcomes == {"retained": 1, "accepted": 1}


def test_an_id_is_a_duplicate_within_the_window_whatever_its_key_or_spelling():
    script = script_of(ID, 'dedupe_window = "1m"').send(0, "in/s/eu", {"id": 7})
    script.send(1, "in/s/us", {"id": "7"}).send(60, "in/s/eu", {"id": 7})
    assert script.outcomes == {"accepted": 1, "duplicate": 2}
    script.send(61, "in/s/eu", {"id": 7})
    assert [ids(command) for command in script.finish().commands] == [[7], [7]]
    assert script.records(Seen) == []


def test_a_pending_id_is_a_duplicate_even_past_the_window():
    script = script_of(ID, 'dedupe_window = "1s"').send(0, "in/s/eu", {"id": 7})
    assert script.send(5, "in/s/eu", {"id": 7}).finish().served() == [(10, "deadline", 1)]


def test_a_rejected_request_does_not_use_up_its_id():
    script = script_of(ID, "max_bytes = 600").send(0, "in/s/eu", {"id": 7, "x": "x" * 500})
    assert script.send(1, "in/s/eu", {"id": 7}).outcomes == {"rejected": 1, "accepted": 1}


def test_past_the_limit_the_oldest_ids_are_forgotten(monkeypatch):
    monkeypatch.setattr(seen, "REMEMBERED_IDS", 50)
    monkeypatch.setattr(seen, "_BUCKETS", 4)
    script = script_of(ID, "max_requests = 1")
    for number in [*range(80), *range(30, 80)]:
        script.send(0, "in/s/eu", {"id": number})
    assert (script.outcomes["duplicate"], len(script.records(Seen))) == (50, 50)
    assert script.send(0, "in/s/eu", {"id": 29}).outcomes["accepted"] == 81


@pytest.mark.parametrize("keep", ["all", "last", "none"])
def test_past_the_memory_limit_the_fullest_stream_serves_its_oldest_batch(keep):
    streams = stream("quiet", setup="1h") + stream("s", ID, f'keep = "{keep}"', setup="1h")
    script = Script("state.max_pending_bytes = 20000\n" + streams)
    script.send(0, "in/quiet/eu")
    for number in range(100):
        script.send(number, f"in/s/{number % 4}", {"id": number, "text": "x" * 1_000})
        kept = [request for record in script.records(Pending) for request in record.requests]
        assert sum(len(payload) for _, _, payload in kept) < 20_000
    assert {(it["stream"], it["reason"]) for it in script.commands} == {("s", "max_bytes")}
    assert script.commands[0]["key"] == {"site": "0"}
    assert sum(command["count"] for command in script.finish().commands) == 101
    assert script.engine.room == 20_000


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        ("elsewhere", {"id": 1}, "no stream subscribes"),
        ("in/s/eu", {"id": 1, "x": "x" * PARSED_BYTES}, "larger than"),
        ("in/s/eu", b'{"id": 1, "x": %b%b}' % (b"[" * 67, b"]" * 67), "nested deeper"),
        ("in/s/eu", {"id": "x" * (KEY_LENGTH + 1)}, "256 characters"),
        ("in/s/" + "k" * (KEY_LENGTH + 1), {"id": 1}, "256 characters"),
        ("in/s/eu" + "/a" * 65, {"id": 1}, "deeper than 64"),
        ("in/s/", {"id": 1}, "output topic ''"),
        ("in/s/$SYS", {"id": 1}, "output topic '$SYS'"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_past_a_limit_comes_a_rejection_that_names_it(topic, payload, reason):
    script = script_of(ID, 'publish = "{site}"').send(0, topic, payload)
    [notice] = script.notices("rejected")
    assert (notice["topic"], script.outcomes) == (topic, {"rejected": 1})
    assert reason in notice["reason"]


def test_a_request_at_every_limit_is_served():
    nested = b'{"id": "%b", "x": %b%b}' % (b"i" * KEY_LENGTH, b"[" * 63, b"]" * 63)
    script = script_of(ID).send(0, "in/s/" + "k" * KEY_LENGTH + "/a" * 64, nested)
    assert script.finish().served() == [(10, "deadline", 1)]


def test_the_journal_follows_what_is_pending_and_not_history():
    script = script_of(ID, 'dedupe_window = "20s"', max_wait="15s")
    idle, sizes = len(script.rows), []
    for number in range(400):
        sizes.append(len(script.send(number, f"in/s/{number % 3}", {"id": number}).rows))
    assert max(sizes[200:]) <= max(sizes[:200])
    assert len(script.finish().rows) == idle


def test_a_number_with_a_fraction_is_a_name_like_any_other():
    script = script_of('fields.location = "at"', 'locations = {"2.50" = "a/b"}')
    script.send(0, "in/s/eu", b'{"at": 1.5}').send(0, "in/s/eu", b'{"at": 2.50}')
    assert script.finish().commands[0]["service"]["targets"] == ["1.5", "a/b"]

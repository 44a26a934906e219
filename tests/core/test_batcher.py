"""The library: ties, free requests, each cap, items and mistakes."""

import pytest

from tarry import Batcher, Coverage, Debounce, Envelope, Fixed, Immediate, Tree, Window, optimum
from tarry.core import scheduler, tuning
from tarry.core.batch import Caps
from tarry.core.capacity import KEY_PIECES
from tests.support.cases import run, serve_all

TEN = Fixed(setup=10)


def at(*times):
    return [(time, None) for time in times]


def brief(batches):
    return [(batch.opened, batch.served, batch.count, batch.reason) for batch in batches]


def test_a_request_at_the_deadline_joins_and_one_after_it_does_not():
    assert brief(run(TEN, at(0, 10, 21))) == [(0, 20, 2, "deadline"), (21, 31, 1, "deadline")]


def test_a_late_caller_gets_the_batch_as_of_its_deadline():
    batcher = Batcher(TEN)
    batcher.add(0)
    assert brief(batcher.due(500)) == [(0, 10, 1, "deadline")]
    assert batcher.next_deadline is None


@pytest.mark.parametrize("policy", [Envelope(0), Immediate(), Window(0), Debounce(0)], ids=str)
def test_requests_with_equal_stamps_are_served_together(policy):
    assert brief(run(TEN, at(5, 5, 5, 6), policy)) == [(5, 5, 3, "deadline"), (6, 6, 1, "deadline")]


def test_a_window_counts_from_the_first_request_and_a_debounce_from_the_last():
    assert [batch.served for batch in run(TEN, at(0, 4, 8), Window(5))] == [5, 13]
    assert [batch.served for batch in run(TEN, at(0, 4, 8), Debounce(5))] == [13]


def test_the_deadline_rounds_down():
    assert run(TEN, at(0), Envelope("2/3"))[0].served == 6


def test_a_free_request_goes_alone_and_leaves_the_open_batch_as_it_was():
    batcher = Batcher(Tree(edges={"costly": 10}), max_keys=1, max_bytes=1)
    batcher.add(0, "costly", item="first", size=1)
    [free] = batcher.add(3, "other", item="second", size=1)
    assert (free.reason, free.cost, free.forced, free.items) == ("free", 0, False, ["second"])
    assert free.service == {"nodes": ["other"], "targets": ["other"], "roots": ["other"]}
    [batch] = batcher.due(10)
    assert (batch.served, batch.items, batcher.optimum) == (10, ["first"], 10)


def test_max_wait_ends_steady_traffic():
    batches = run(TEN, at(*range(0, 40, 5)), max_wait=25)
    assert brief(batches) == [(0, 25, 6, "max_wait"), (30, 45, 2, "deadline")]
    assert [batch.forced for batch in batches] == [True, False]


def test_a_deadline_that_equals_max_wait_is_not_forced():
    assert brief(run(TEN, at(0), max_wait=10)) == [(0, 10, 1, "deadline")]


def test_max_requests_serves_with_the_request_that_fills_the_batch():
    batches = run(TEN, at(0, 1, 1), max_requests=2)
    assert brief(batches) == [(0, 1, 2, "max_requests"), (1, 11, 1, "deadline")]


def test_max_bytes_serves_before_the_request_that_would_not_fit():
    batches = serve_all(Batcher(TEN, max_bytes=8), at(0, 1, 2), size=4)
    assert brief(batches) == [(0, 2, 2, "max_bytes"), (2, 12, 1, "deadline")]
    assert [batch.items for batch in batches] == [at(0, 1), at(2)]


def test_a_request_larger_than_max_bytes_goes_alone():
    batches = serve_all(Batcher(TEN, max_bytes=8), at(0, 1), size=9)
    assert [batch.count for batch in batches] == [1, 1]


def test_max_keys_serves_the_oldest_batch():
    batcher = Batcher(TEN, max_keys=2)
    for now, key in enumerate("aba"):
        assert batcher.add(now, key=key, item=now) == []
    [batch] = batcher.add(3, key="c")
    assert (batch.key, batch.reason, batch.served, batch.items) == ("a", "max_keys", 3, [0, 2])


def test_keys_are_served_apart_in_order_of_deadline():
    batcher = Batcher(TEN)
    for now, key in enumerate("abca"):
        batcher.add(now, key=key)
    assert [(b.key, b.served) for b in batcher.due(99)] == [("b", 11), ("c", 12), ("a", 13)]


def test_flush_serves_what_is_overdue_at_its_deadline_and_the_rest_now():
    batcher = Batcher(TEN)
    batcher.add(0, key="a")
    batcher.add(8, key="b")
    assert brief(batcher.flush(12)) == [(0, 10, 1, "deadline"), (8, 12, 1, "flush")]
    assert batcher.next_deadline is None


def test_the_footprint_limit_serves_the_batch_and_starts_the_account_again():
    batcher = Batcher(Coverage(setup=7, default_weight=1))
    served = []
    for first in range(0, KEY_PIECES, 10_000):
        served += batcher.add(0, [str(name) for name in range(first, first + 10_000)])
    assert [(batch.reason, batch.service_cost) for batch in served] == [("footprint", 100_007)]
    batcher.add(0, "0")
    assert batcher.optimum == 100_007 + 8


def test_a_full_stream_serves_the_key_that_holds_more_than_its_share(monkeypatch):
    monkeypatch.setattr(tuning, "STREAM_PIECES", 10)
    batcher = Batcher(Coverage(default_weight=100))
    assert batcher.add(0, list("abcdefgh"), key="wide") == []
    assert batcher.add(1, list("abc"), key="narrow") == []
    [batch] = batcher.add(2, "i", key="wide")
    assert (batch.key, batch.reason) == ("wide", "footprint")


def test_a_served_key_gives_its_room_back(monkeypatch):
    monkeypatch.setattr(tuning, "STREAM_PIECES", 10)
    batcher, reasons = Batcher(Coverage(default_weight=1)), []
    for now in (0, 100, 200):
        batcher.add(now, "z", key="narrow")
        batcher.add(now, list("abcdefgh"), key="wide")
        reasons += [batch.reason for batch in batcher.due(now + 99)]
    assert reasons == ["deadline"] * 6


@pytest.mark.parametrize(("max_keys", "last"), [(None, 10), (1, 10), (3, 4)])
def test_past_the_limit_of_keys_the_oldest_account_ends(monkeypatch, max_keys, last):
    monkeypatch.setattr(tuning, "STREAM_KEYS", 2)
    batcher = Batcher(TEN, max_requests=1, max_keys=max_keys)
    rises = [batcher.add(now, key=key)[0].optimum for now, key in enumerate("abcba")]
    assert rises == [10, 10, 10, 2, last]


def test_a_requests_own_max_wait_brings_its_batch_ahead_of_other_keys():
    stream, footprint = scheduler.Scheduler(TEN, Envelope(), Caps()), TEN.footprint(None)
    stream.add(0, footprint, "a")
    stream.add(1, footprint, "b")
    stream.add(2, footprint, "b", max_wait=3)
    stream.add(3, footprint, "b", max_wait=50)
    assert brief(stream.due(5)) == [(1, 5, 3, "max_wait")]


def test_a_refused_request_changes_nothing():
    batcher = Batcher(Coverage(weights={"a": 10}))
    batcher.add(0, "a", item="kept")
    with pytest.raises(ValueError, match="'b' is not in weights"):
        batcher.add(50, "b")
    with pytest.raises(TypeError, match="unhashable"):
        batcher.add(50, "a", key=[])
    with pytest.raises(ValueError, match="size"):
        batcher.add(50, "a", size=-1)
    assert [(batch.served, batch.items) for batch in batcher.due(10)] == [(10, ["kept"])]


def test_time_cannot_go_back():
    batcher = Batcher(TEN)
    batcher.due(5)
    with pytest.raises(ValueError, match="time went back from 5 to 4"):
        batcher.add(4)


@pytest.mark.parametrize(
    ("mistake", "kind", "words"),
    [
        (lambda: Fixed(setup=1.5), TypeError, "setup is in whole microseconds"),
        (lambda: Fixed(setup=-1), ValueError, "setup must not be negative"),
        (lambda: Coverage(default_weight=0.0), TypeError, "default_weight is in whole"),
        (lambda: Tree(edges={"a": 1, "/a/": 2}), ValueError, "listed twice"),
        (lambda: Envelope(1.5), ValueError, "from 0 to 1"),
        (lambda: Window("2s"), TypeError, "duration"),
        (lambda: Batcher(TEN).add(1.5), TypeError, "now is in whole microseconds"),
        (lambda: Batcher(TEN, max_wait=0.5), TypeError, "max_wait is in whole"),
        (lambda: Batcher(TEN, max_keys=0), ValueError, "max_keys must be"),
        (lambda: Batcher(TEN, "envelope"), TypeError, r"such as Envelope\(\)"),
        (lambda: Batcher(TEN, Envelope), TypeError, r"such as Envelope\(\)"),
        (lambda: Batcher(10), TypeError, "cost must be a cost model"),
        (lambda: optimum(TEN, at(0.5)), TypeError, "time is in whole microseconds"),
        (lambda: optimum(TEN, at("0")), TypeError, "time is in whole microseconds"),
    ],
)
def test_a_callers_mistake_is_named(mistake, kind, words):
    with pytest.raises(kind, match=words):
        mistake()


def test_the_optimum_of_nothing_is_nothing():
    assert (optimum(TEN, []).cost, optimum(TEN, []).batches) == (0, [])

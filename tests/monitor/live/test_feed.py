import json
import sys
import tracemalloc

import pytest

from tarry.config.settings import Shard
from tarry.core.costs.model import BadLocationError
from tarry.core.costs.python import PythonCost
from tests.support.daemon import stream
from tests.support.watched import Watched

TREE = stream("s", 'cost.levels = ["10s", "1s"]', setup="100s")
LINE = ('cost.model = "line"', 'cost.per_unit = "1s"', 'fields.location = "at"')
COVERAGE = ('cost.model = "coverage"', 'cost.weights.api = "1s"', 'fields.location = "at"')


def only_stream(watched):
    [found] = watched.live()["streams"]
    return found


def effort(watched):
    """The calls made, the memory taken and the bytes sent for one answer. None is a time."""
    calls = []
    sys.setprofile(lambda *_: calls.append(None))
    try:
        watched.body()
    finally:
        sys.setprofile(None)
    tracemalloc.start()
    try:
        size = len(watched.body())
        return len(calls), tracemalloc.get_traced_memory()[1], size
    finally:
        tracemalloc.stop()


def test_each_arrival_comes_with_the_deadline_that_it_set():
    watched = Watched(TREE)
    watched.send("in/s/eu/blog/feed")
    watched.skip(5)
    watched.send("in/s/eu/shop")
    found = only_stream(watched)
    (_, first, early), (_, second, late) = found["arrivals"]
    [batch] = found["open"]
    assert early - first == pytest.approx(111, abs=1e-5)
    assert late - second == pytest.approx(121, abs=1e-5)
    assert (batch["opened"], batch["due"], batch["count"]) == (first, late, 2)
    assert batch["footprint"]["nodes"] == [
        [-1, "blog", False],
        [0, "feed", True],
        [-1, "shop", True],
    ]

    assert batch.pop("obstacle") is None
    watched.skip(200)
    batch["why"] = "waited 2.1 min, because a run costs 2 min and more requests could share it"
    assert (only_stream(watched)["open"], only_stream(watched)["recent"]) == ([], [batch])


def test_a_node_finds_its_parent_though_a_stranger_sorts_between_them():
    watched = Watched(TREE)
    watched.send("in/s/eu/a/x", "in/s/eu/a-b")
    nodes = only_stream(watched)["open"][0]["footprint"]["nodes"]
    assert nodes == [[-1, "a", False], [-1, "a-b", True], [0, "x", True]]


def test_the_rows_are_the_oldest_open_batches_and_the_latest_commands():
    watched = Watched(TREE)
    watched.send(*(f"in/s/gone{n}/a" for n in range(5)))
    watched.skip(200)
    watched.send(*(f"in/s/open{n}/a" for n in range(9)))
    keys = [row["key"] for row in only_stream(watched)["rows"]]
    assert keys == ["gone4", "gone3", "open0", "open1", "open2", "open3"]


def test_ten_times_the_keys_take_no_more_effort():
    watched = Watched(stream("s", 'keep = "none"', setup="1h", max_wait="off"))
    watched.send(*(f"in/s/{n}/a" for n in range(1_000)))
    few = effort(watched)
    watched.send(*(f"in/s/{n}/a" for n in range(1_000, 10_000)))
    assert only_stream(watched)["open_batches"] == 10_000
    assert all(after < 1.2 * before for before, after in zip(few, effort(watched), strict=True))
    assert len(watched.body()) < 4_000
    assert len(watched.body("/api/status")) < 1_000


def test_a_wide_footprint_is_counted_while_open_and_kept_only_in_part():
    watched = Watched(stream("s", *COVERAGE, 'cost.default_weight = "1us"', setup="100s"))
    watched.send("in/s/eu", payload={"at": [f"r{n:04}" for n in range(9_000)]})
    assert only_stream(watched)["open"][0]["footprint"] == {"size": 9_000, "resources": []}
    assert effort(watched)[1] < 9_000 * 8  # less than a list of the names

    watched.skip(200)
    [batch] = only_stream(watched)["recent"]
    assert batch["footprint"] == {"size": 9_000, "resources": [f"r{n:04}" for n in range(20)]}
    assert len(repr(watched.totals.of("s").recent)) < 500


def test_the_longest_names_in_full_batches_still_make_a_small_answer():
    watched = Watched(TREE)
    for _ in range(8):
        watched.skip(10_000)
        keys = (f"{'k' * 128}{key}{'k' * 127}" for key in range(6))
        watched.send(*(f"in/s/{key}/{n}{'n' * 2_000}" for key in keys for n in range(25)))
        watched.send(f"in/s/{'k' * 5_000}/a")
    assert len({row["row"] for row in only_stream(watched)["rows"]}) == 6
    assert len(watched.body()) < 80_000


def test_many_streams_come_a_page_at_a_time_under_one_total():
    watched = Watched("".join(stream(f"s{n}") for n in range(20)))
    watched.send("in/s0/eu/a", "in/s19/eu/a")
    watched.skip(1)
    pages = [watched.live(page=str(page)) for page in (0, 1, 2)]
    assert [it["name"] for page in pages for it in page["streams"]] == [f"s{n}" for n in range(20)]
    assert {(page["pages"], page["total"]["batches"]) for page in pages} == {(3, 2)}
    assert watched.live(page="99")["page"] == 2


@pytest.mark.parametrize("page", ["-1", "x", "1.5", "²", "9" * 5_000], ids=lambda it: it[:5])
def test_a_page_that_is_no_number_is_refused(page):
    assert Watched(TREE).routes["/page/live.json"]({"page": page}).status == 400


def test_a_worker_adds_up_its_shards_and_bounds_the_list_of_owners():
    config = stream("s", 'shard_by = "site"', 'shards = ["eu", "us"]', setup="100s")
    watched = Watched(config, [Shard("s", "eu"), Shard("s", "us")])
    watched.send("in/s/us/a", session=1)
    watched.send("in/s/eu/a")
    watched.owners = [
        {"shard": f"s/{n}", "worker": f"w{n % 50}", "mine": n % 50 == 9} for n in range(1_000)
    ]
    live = watched.live()
    assert [row["key"] for row in live["streams"][0]["rows"]] == ["us", "eu"]
    assert [place for place, _, _ in live["streams"][0]["arrivals"]] == [0, 1]
    mine, *others = live["workers"]["owners"]
    assert (mine["worker"], mine["count"], len(mine["shards"])) == ("w9", 20, 12)
    assert 1 + len(others) + live["workers"]["more"] == 50


@pytest.mark.parametrize(
    ("lines", "payload", "reason"),
    [
        (LINE, {"at": "hush"}, "a position must be a number, not …"),
        (LINE, {"at": ["hush"]}, "a position must be a number, not …"),
        (LINE, {"at": -424242}, "the position … is negative"),
        (LINE, {"at": "424242e20"}, "the position …"),
        (LINE, {"hush": 1}, "the payload has no field at"),
        (LINE, b"hush", "the payload is not JSON: …"),
        (COVERAGE, {"at": "it's hush" * 20}, "the resource … is not in weights, and there is no"),
        (COVERAGE, {"at": [{"hush": 1}]}, "a resource must be text, not …"),
        (['fields.id = "id"'], {"id": ["hush"]}, "the id must be text or a number, not …"),
        (['fields.id = "id"'], {"id": "hush" * 99}, "the id must have from 1 to 256 characters"),
    ],
)
def test_a_rejection_says_why_and_quotes_nothing_of_the_payload(lines, payload, reason):
    watched = Watched(stream("s", *lines))
    watched.send("in/s/eu", payload=payload)
    [rejection] = only_stream(watched)["rejections"]
    assert rejection["reason"].startswith(reason)
    assert "hush" not in rejection["reason"]
    assert "424242" not in rejection["reason"]


def test_what_a_cost_function_raises_is_left_out():
    with pytest.raises(BadLocationError, match="hush") as raised:
        PythonCost(lambda _: int("hush")).footprint("a")
    assert "hush" not in raised.value.reason


@pytest.mark.parametrize(
    "service", ['{"note": [*requests]}', '{"nodes": [[*requests]], "targets": 7}', "[*requests]"]
)
def test_what_a_cost_function_returns_is_left_out(service, tmp_path, monkeypatch):
    module = f"prices_{tmp_path.name}"
    (tmp_path / f"{module}.py").write_text(
        f"def make():\n    return lambda requests: (100 if requests else 0, {service})\n"
    )
    monkeypatch.chdir(tmp_path)
    watched = Watched(
        '[streams.s]\nsubscribe = "in"\npublish = "out"\nmax_wait = "1h"\nfields.location = "at"\n'
        f'cost = {{ model = "python", factory = "{module}:make" }}'
    )
    for _ in range(2):
        watched.skip(200)
        watched.send("in", payload={"at": "hush"})
    found = only_stream(watched)
    assert [batch["footprint"] for batch in found["open"] + found["recent"]] == [{}, {}]
    assert b"hush" not in watched.body()


def test_the_status_has_its_public_fields_and_no_password():
    watched = Watched('mqtt.url = "mqtt://me:hush@127.0.0.1:1"\n' + TREE)
    watched.send("in/s/eu/a")
    watched.skip(200)
    watched.send("in/s/us/a", "in/s/us/b")
    status = json.loads(watched.body("/api/status"))
    assert status["streams"]["s"].pop("why").startswith("waiting ")
    assert status.pop("version") == watched.live()["version"]
    assert status == {
        "ready": True,
        "problem": None,
        "mqtt": {"url": "mqtt://127.0.0.1:1", "connected": True},
        "reload_failed": False,
        "clock_skew": 0,
        "outbox": 1,
        "failed": 0,
        "shards": None,
        "streams": {
            "s": {
                "policy": "envelope", "open_batches": 1, "pending": 2, "accepted": 3, "rejected": 0,
                "batches": 1, "cost": 220, "optimum": 110, "unbatched": 110, "filtered": 0,
                "handler": False, "held": 0, "outbox": 1, "set_aside": 0, "in_flight": 0,
                "retrying": 0, "failed": 0, "costs": None,
                "runs_saved": 0, "time_to_done": 110, "hint": None, "brake": None,
                "retry_cause": None, "duplicate": 0,
                "deliveries": {"done": 0, "retried": 0, "failed": 0, "unheard": 0},
            }
        },
    }  # fmt: skip
    assert b"hush" not in watched.body()

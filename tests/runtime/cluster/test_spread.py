from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from tarry.config.settings import Shard, difference
from tarry.runtime.cluster.worker import quota, share

WORKERS = "uvwxyz"


def turn(worker, owners, fit):
    wanted = share(worker, owners, quota(worker, owners, fit))
    others = {shard: None if owner == worker else owner for shard, owner in owners.items()}
    return others | dict.fromkeys(wanted, worker)


@given(
    st.lists(st.sampled_from([None, *WORKERS]), min_size=1, max_size=30),
    st.sets(st.sampled_from(WORKERS), min_size=1),
    st.permutations(WORKERS),
)
def test_any_spread_becomes_even_in_two_rounds_and_then_stays(start, fit, order):
    owners = {f"s{n % 3}/{n}": owner for n, owner in enumerate(start)}
    for worker in order * 2:
        owners = turn(worker, owners, fit)
    owned = [Counter(owners.values())[worker] for worker in fit]
    assert sum(owned) == len(owners)
    assert max(owned) - min(owned) <= 1
    assert all(turn(worker, owners, fit) == owners for worker in order)


def test_a_new_worker_gets_a_part_of_each_stream():
    owners = {f"{stream}/{n}": "u" for stream in ("busy", "idle") for n in range(4)}
    owners = turn("v", turn("u", owners, "uv"), "uv")
    assert [it for it in owners if owners[it] == "v"] == ["busy/2", "busy/3", "idle/2", "idle/3"]


def test_a_spare_takes_nothing_from_a_worker_that_has_one_shard():
    assert turn("u", turn("v", {"s": "v"}, "uv"), "uv") == {"s": "v"}


def test_nothing_moves_while_no_worker_reaches_the_broker():
    owners = {"a": "u", "b": "u", "c": None}
    assert turn("v", turn("u", owners, []), []) == owners


def test_a_shards_client_id_never_changes_and_is_its_own():
    assert Shard("purge", "eu").client_id("tarry") == "tarry-purge-eu-1dd6aa5f"
    assert Shard("purge-eu").client_id("tarry") != Shard("purge", "eu").client_id("tarry")


def test_a_long_difference_is_cut_short():
    assert difference("ab", "ba") == ""
    assert difference("abcdefghijkl", "") == "lacks a, b, c, d, e, f, g, h, i, j (and 2 more)"

"""The paper's theorems, on random inputs for every model."""

import random
from fractions import Fraction
from itertools import accumulate, pairwise

import pytest

from tarry import Adaptive, Batcher, Debounce, Envelope, GlobalShift, Immediate, Window, optimum
from tests.support import reference
from tests.support.cases import MODELS, cases, run, serve_all, total

pytestmark = pytest.mark.parametrize("kind", MODELS)

THETAS = [Fraction(text) for text in ("0", "1/8", "1/3", "1/2", "9/10", "1")]
POLICIES = [
    Envelope(), Envelope("1/3"), GlobalShift(seed=1), Adaptive(), Immediate(), Window(9),
    Debounce(30),
]  # fmt: skip


def random_caps(draw):
    return {
        "max_wait": draw.choice([None, 0, 3, 10, 40]),
        "max_requests": draw.choice([None, None, 1, 2, 5]),
        "max_bytes": draw.choice([None, None, 3]),
        "max_keys": draw.choice([None, 1, 2]),
    }


def serve_keyed(batcher, case, keys):
    """Spread the requests over keys, and flush now and then. Gives each key's share too."""
    draw = random.Random(case.seed)
    batches, shares = [], {key: [] for key in range(keys)}
    for request, following in pairwise([*case.requests, None]):
        key = draw.randrange(keys)
        shares[key].append(request)
        batches += batcher.add(*request, key=key, item=request, size=1)
        if draw.random() < 0.04 and following and following[0] > request[0]:
            batches += batcher.flush(request[0])
    return batches + serve_all(batcher, []), shares


def test_the_optimum_is_the_best_of_all_set_partitions(kind):
    for case in cases(kind, 120, 7, free=True):
        best = reference.brute_force(case.tally, case.requests)
        assert reference.scan(case.tally, case.requests).optimum == best, case
        assert optimum(case.model, case.requests).cost == best, case


@pytest.mark.parametrize(("count", "length"), [(150, 20), (30, 150)])
def test_the_fast_program_equals_the_scan_after_every_arrival(kind, count, length):
    for case in cases(kind, count, length):
        block, scan = case.model.block(case.requests[0][0]), reference.Scan(case.tally)
        for now, location in case.requests:
            block.add(now, case.model.footprint(location))
            scan.add(now, location)
            assert (block.service, block.optimum) == (scan.service, scan.optimum), case
            first = [time for time, _ in scan.requests].index(block.last_start())
            last = reference.price(case.tally, scan.requests[first:]) + now - block.last_start()
            assert scan.prefix_optima[first] + last == scan.optimum, case


def test_the_best_schedule_serves_everyone_at_the_cost_it_claims(kind):
    for case in cases(kind, 60, 40):
        schedule = optimum(case.model, reversed(case.requests))
        assert schedule.cost == reference.scan(case.tally, case.requests).optimum, case
        assert sum(batch.count for batch in schedule.batches) == len(case.requests)
        for batch in schedule.batches:
            members = [each for each in case.requests if batch.opened <= each[0] <= batch.served]
            assert batch.count == len(members), case
            assert batch.service_cost == reference.price(case.tally, members), case


def test_batches_are_the_papers_and_cost_d_plus_theta_c(kind):
    for case in cases(kind, 40, 24):
        for theta in THETAS:
            batches = run(case.model, case.requests, Envelope(theta))
            blocks = reference.envelope(case.tally, case.requests, theta)
            assert [batch.items for batch in batches] == [block.requests for block in blocks], case
            for batch, block in zip(batches, blocks, strict=True):
                assert batch.served == block.deadline(theta), case
                assert batch.cost == block.optimum + int(theta * block.service), case


def test_deadlines_never_fall_nor_lie_in_the_past(kind):
    for case in cases(kind, 40, 30):
        for theta in THETAS:
            batcher, before = Batcher(case.model, Envelope(theta)), 0
            for now, location in case.requests:
                batcher.add(now, location)
                assert batcher.next_deadline >= max(before, now), case
                before = batcher.next_deadline


def test_at_theta_one_the_d_values_sum_to_the_optimum(kind):
    for case in cases(kind, 60, 30):
        best = reference.scan(case.tally, case.requests).optimum
        batches = run(case.model, case.requests)
        assert sum(batch.wait for batch in batches) == best, case
        assert all(batch.optimum == batch.wait for batch in batches), case
        assert total(batches) <= 2 * best, case


def test_partitions_coarsen_as_theta_grows(kind):
    for case in cases(kind, 40, 30):
        runs = [run(case.model, case.requests, Envelope(theta)) for theta in THETAS]
        cuts = [set(accumulate(batch.count for batch in batches)) for batches in runs]
        assert all(coarse <= fine for fine, coarse in pairwise(cuts)), case


def test_the_promise_holds_for_each_key_under_caps(kind):
    for case in cases(kind, 150, 30, free=True):
        draw = random.Random(case.seed)
        theta = draw.choice([*THETAS[1:], 1, 1])
        batcher = Batcher(case.model, Envelope(theta), **random_caps(draw))
        batches, shares = serve_keyed(batcher, case, draw.choice([1, 1, 3]))
        for key, requests in shares.items():
            own = [batch for batch in batches if batch.key == key]
            best = reference.scan(case.tally, requests).optimum
            forced = sum(batch.service_cost for batch in own if batch.forced)
            assert sum(batch.wait for batch in own) <= best, case
            assert total(own) <= best + Fraction(best) / theta + forced, case


def test_the_live_optimum_is_exact_under_every_policy_and_cap(kind):
    for case in cases(kind, 140, 30, free=True):
        draw = random.Random(case.seed)
        caps = random_caps(draw)
        batcher = Batcher(case.model, POLICIES[case.seed % len(POLICIES)], **caps)
        batches, shares = serve_keyed(batcher, case, draw.choice([1, 3]))
        best = sum(reference.scan(case.tally, share).optimum for share in shares.values())
        assert batcher.optimum == sum(batch.optimum for batch in batches) == best, case
        assert sum(len(batch.items) for batch in batches) == len(case.requests), case
        for batch in batches:
            assert batch.service_cost == reference.price(case.tally, batch.items), case
            assert batch.opened == batch.items[0][0] <= batch.items[-1][0] <= batch.served, case
            assert caps["max_wait"] is None or batch.wait <= caps["max_wait"], case
            assert batch.count <= min(caps["max_requests"] or 99, caps["max_bytes"] or 99), case

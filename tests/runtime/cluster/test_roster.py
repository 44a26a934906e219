"""Leases, claims, and agreement on the list of shards."""

import threading
from contextlib import AsyncExitStack, asynccontextmanager, nullcontext

import anyio
import pytest

from tarry.config.settings import Secret
from tarry.engine.records import ChangeBuffer, Definition, Outgoing, Pending, Seen
from tarry.errors import ConfigError
from tarry.runtime.cluster import worker
from tarry.store.postgres.database import Database, DatabaseError
from tarry.store.postgres.roster import Roster
from tests.support.postgres import open_postgres, sql

pytestmark = pytest.mark.anyio


@pytest.fixture
async def rosters(url):
    async with AsyncExitStack() as stack:
        yield [
            Roster(await stack.enter_async_context(Database(Secret(url))), "tarry", name)
            for name in ("one", "two", "three")
        ]


async def test_workers_that_start_together_make_one_cluster_and_a_shard_has_one_winner(rosters):
    shards, seeds, won = [f"s/{n}" for n in range(50)], set(), []

    async def start(roster):
        seeds.add((await roster.join(shards)).seed)
        won.extend(await roster.claim(dict.fromkeys(shards, 0)))

    async with anyio.create_task_group() as tasks:
        for roster in rosters:
            tasks.start_soon(start, roster)
    assert (len(seeds), sorted(won)) == (1, sorted(shards))


@pytest.mark.parametrize("step", ["-6 s", "1 hour"])
async def test_a_lease_ends_by_the_databases_clock_even_if_that_steps_back(url, rosters, step):
    one, two, _ = rosters
    await one.join(["s"])
    await one.declare(True)
    await one.claim({"s": 0})
    assert await one.renew()
    assert await two.survey() == ({"s": "one"}, {"s": 1}, ["one"])
    sql(url, "UPDATE tarry_workers SET renewed = renewed + %s::interval", step)
    assert await two.survey() == ({"s": None}, {"s": 1}, [])
    assert not await one.renew()


async def test_a_list_changes_only_when_no_other_worker_runs(rosters):
    one, two, _ = rosters
    seed = (await one.join(["s/eu", "s/us"])).seed
    with pytest.raises(ConfigError, match="worker one: this config adds s/asia and lacks s/us"):
        await two.join(["s/asia", "s/eu"])
    await one.leave()
    assert (await two.join(["s/asia", "s/eu"]))[:2] == (seed, ["s/us"])
    assert (await two.survey()).owners.keys() == {"s/asia", "s/eu"}


@pytest.mark.parametrize(
    ("record", "refusal"),
    [
        (Pending("s", [(1, "in", b""), (2, "in", b"")]), "pending requests: 2, unsent commands: 0"),
        (Outgoing("s", (), "out", b""), "pending requests: 0, unsent commands: 1"),
        (Outgoing(None, (), "tarry/tarry/reply", b""), None),
        (Seen("s", 1, bytes(16)), None),
    ],
)
async def test_a_shard_is_removed_only_when_it_owes_nothing(url, rosters, record, refusal):
    changes = ChangeBuffer(0)
    changes.put(Definition("s", "{}", {}))
    changes.put(record)
    async with open_postgres(url, "one") as journal:
        await journal.commit(changes.take())
    refused = pytest.raises(ConfigError, match=f"lacks the shard s, .*{refusal}.*tarry flush")
    with refused if refusal else nullcontext():
        await rosters[0].join(["t"])
    assert sql(url, "SELECT name FROM tarry_shards") == [("s" if refusal else "t",)]
    assert sql(url, "SELECT count(*) FROM tarry_records") == [(2 if refusal else 0,)]


async def test_a_busy_loop_keeps_its_lease_and_a_stuck_one_forfeits_it(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(worker, "monotonic", lambda: clock[0])
    monkeypatch.setattr(worker, "RENEWAL", 0.001)

    blocked, stopped = threading.Event(), threading.Event()

    @asynccontextmanager
    async def renewer():
        blocked.wait()
        yield renew
        stopped.set()

    async def renew():
        clock[0] += 1
        return True

    async def block():
        blocked.set()
        assert stopped.wait(60)
        assert (clock[0], held.held()) == (worker.STALL + 1, True)
        clock[0] += worker.LEASE

    held = worker.Lease(0)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(block)
        with pytest.raises(DatabaseError, match="the lease ran out"):
            await held.keep(renewer())

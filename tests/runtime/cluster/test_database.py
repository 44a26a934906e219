"""Fencing, the schema's version, and what errors may say."""

from pathlib import Path

import anyio
import psycopg
import pytest

from tarry.config.settings import Secret
from tarry.engine.records import ChangeBuffer, Outgoing
from tarry.errors import ConfigError, JournalError
from tarry.runtime.clock import Clock
from tarry.store import FencedError
from tarry.store.postgres.database import Database, DatabaseError
from tarry.store.postgres.roster import Roster
from tests.support.daemon import stream
from tests.support.engine import Script, ids
from tests.support.postgres import new_database, open_postgres, server, shift_clock, sql
from tests.support.programs import free_port
from tests.support.proxy import Proxy

pytestmark = pytest.mark.anyio

SCHEMA_1 = Path(__file__).with_name("schema-1.sql")


def put(number):
    changes = ChangeBuffer(number - 1)
    changes.put(Outgoing("s", (), "out", b"command"))
    return changes.take()


def numbers(url):
    return [number for (number,) in sql(url, "SELECT number FROM tarry_records ORDER BY 1")]


async def blocked(url):
    waiting = "SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
    while not sql(url, waiting):  # noqa: ASYNC110
        await anyio.sleep(0.02)


@pytest.mark.parametrize("successor", ["one", "two"])
async def test_a_former_owner_can_neither_put_nor_drop_whatever_its_clock_says(url, successor):
    async with open_postgres(url, "one") as former:
        await former.commit(put(1))
        async with open_postgres(url, successor) as owner:
            stale = put(2)
            stale.drop.append(1)
            with pytest.raises(FencedError, match="another worker"):
                await former.commit(stale)
            await owner.commit(put(3))
    assert numbers(url) == [1, 3]


async def test_a_commit_that_waits_behind_a_claim_is_fenced(url):
    async def commit():
        with pytest.raises(FencedError):
            await journal.commit(put(1))

    async with open_postgres(url) as journal, anyio.create_task_group() as tasks:
        with psycopg.connect(url) as claimant:
            claimant.execute("UPDATE tarry_shards SET token = token + 1")
            tasks.start_soon(commit)
            await blocked(url)
    assert numbers(url) == []


async def test_a_shard_is_not_claimed_while_a_commit_is_under_way(url):
    async with open_postgres(url) as journal, Database(Secret(url)) as database:
        roster = Roster(database, "tarry", "two")
        tokens = (await roster.survey()).tokens
        async with anyio.create_task_group() as tasks:
            with psycopg.connect(url) as obstacle:
                obstacle.execute("SET session_replication_role = replica")  # no lock on the shard
                obstacle.execute("INSERT INTO tarry_records SELECT id, 1, '' FROM tarry_shards")
                tasks.start_soon(journal.commit, put(1))
                await blocked(url)
                assert await roster.claim(tokens) == {}
        assert await roster.claim(tokens)


async def test_a_commit_with_no_answer_ends_the_token(url):
    async with open_postgres(url) as journal:
        sql(
            url,
            "SELECT pg_terminate_backend(pid, 20000) FROM pg_stat_activity "
            "WHERE datname = current_database() AND application_name = 'tarry'",
        )
        for _ in range(2):  # a new connection would work
            with pytest.raises(FencedError, match="lost the database"):
                await journal.commit(put(1))


@pytest.mark.parametrize(("answers", "written"), [([False], []), ([True, False], [1])])
async def test_nothing_is_acknowledged_once_the_lease_has_run_out(url, answers, written):
    async with open_postgres(url, held=iter(answers).__next__) as journal:
        with pytest.raises(FencedError, match="lease"):
            await journal.commit(put(1))
    assert numbers(url) == written


async def test_clusters_that_share_a_database_share_no_records(url):
    async with open_postgres(url, cluster="x") as x, open_postgres(url, cluster="y") as y:
        await x.commit(put(1))
        dropping = put(2)
        dropping.drop.append(1)
        await y.commit(dropping)
        assert [[n for n, _ in (await it.load()).outbox] for it in (x, y)] == [[1], [2]]


@pytest.mark.parametrize(
    ("given", "used"), [("off", "on"), ("local", "on"), ("remote_apply", "remote_apply")]
)
async def test_commits_are_synced_even_where_the_server_would_not(url, given, used):
    sql(url, f"ALTER DATABASE {url.rpartition('/')[2]} SET synchronous_commit = {given}")
    async with Database(Secret(url)) as database:
        assert await database.ask("SHOW synchronous_commit") == [(used,)]


async def test_a_database_of_schema_1_opens_and_becomes_what_a_new_one_is(url):
    sql(url, SCHEMA_1.read_text())
    fresh = new_database()
    async with open_postgres(url) as journal, open_postgres(fresh):
        assert (await journal.load()).outbox == [(7, Outgoing("s", ("eu",), "out/eu", b"{}"))]
        await journal.commit(put(8))
    for shape in (
        "SELECT table_name, column_name, data_type, is_nullable FROM information_schema.columns "
        "WHERE table_schema = 'public' ORDER BY 1, ordinal_position",
        "SELECT indexdef FROM pg_indexes WHERE schemaname = 'public' ORDER BY 1",
        "SELECT * FROM tarry_version",
    ):
        assert sql(url, shape) == sql(fresh, shape)


async def test_the_records_that_a_killed_worker_of_1_0_left_are_served(url):
    sql(url, SCHEMA_1.read_text() + SCHEMA_1.with_name("records-1.sql").read_text())
    served = []
    async with open_postgres(url):  # which upgrades it
        pass
    for shard in (2, 3):
        rows = sql(url, "SELECT number, body FROM tarry_records WHERE shard = %s", shard)
        served += Script(stream(), rows=rows, at=10**8).commands
    assert [ids(it) for it in served] == [["a1", "a3"], ["b1"], ["b2"]]


@pytest.mark.parametrize(("number", "counts"), [(2, (4, 2, 1)), (3, (4, 3, 1))])
async def test_a_database_of_a_later_format_opens(url, number, counts):
    sql(url, SCHEMA_1.read_text() + SCHEMA_1.with_name(f"records-{number}.sql").read_text())
    async with open_postgres(url) as journal:
        found = await journal.load()
    assert (found.requests, len(found.commands), len(found.failed)) == counts


@pytest.mark.parametrize("part", ["schema", "format"])
async def test_a_newer_database_is_refused_and_left_alone(url, part):
    sql(url, SCHEMA_1.read_text() + f"UPDATE tarry_version SET {part} = 99")
    with pytest.raises(JournalError, match=f"{part} 99, from a newer Tarry") as refusal:
        async with open_postgres(url):
            pass
    assert not isinstance(refusal.value, DatabaseError)  # which a worker would wait out
    assert sql(url, "SELECT token FROM tarry_shards") == [(3,)]


@pytest.mark.parametrize(
    "password",
    ["sesame@x", "x@sesame", "sesame/x", "x/sesame", "sesame%zz", "sesame%ff", "se same"],
)
async def test_a_password_that_breaks_the_url_is_not_repeated(password):
    with pytest.raises(ConfigError, match="write @ as %40") as refusal:
        Database(Secret(f"postgresql://tarry:{password}@127.0.0.1:{free_port()}/tarry"))
    assert "same" not in str(refusal.value)


async def test_a_dead_host_in_the_list_is_passed_over_and_not_tried_for_each_connection(url):
    live = f"127.0.0.1:{server().port}"
    with Proxy(server().port) as dead:
        dead.refuse()
        async with Database(Secret(url.replace(live, f"127.0.0.1:{dead.port},{live}"))) as first:
            assert await first.ask("SELECT 1") == [(1,)]
            tried = len(dead.seen)
            async with first.beside() as second:
                assert await second.ask("SELECT 2") == [(2,)]
        assert len(dead.seen) == tried > 0


async def test_the_clock_follows_a_step_of_the_database_s(url, monkeypatch):
    async with open_postgres(url) as journal:
        clock = Clock(await journal.wall_time())
    shift_clock(url, "3 days")
    async with open_postgres(url) as journal:
        assert await clock.update_skew(journal.wall_time) == 0  # it does not ask at every step
        monkeypatch.setattr("tarry.runtime.clock.RECHECK", 0)
        assert await clock.update_skew(journal.wall_time) == pytest.approx(3 * 86_400e6, abs=5e6)
        assert await clock.update_skew(journal.wall_time) == 0

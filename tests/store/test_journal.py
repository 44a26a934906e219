"""The behaviour that every journal must have, on SQLite and on PostgreSQL."""

import time
from contextlib import asynccontextmanager

import pytest

from tarry.engine.records import ChangeBuffer, Changes, Definition, Outgoing, Pending, Seen, Stamp
from tarry.errors import JournalError
from tarry.store import FencedError
from tarry.store.sqlite import open_sqlite
from tests.support.postgres import new_database, open_postgres

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(params=["sqlite", "postgres"])
def opened(request, tmp_path):
    """Opens the same journal each time that it is called."""

    @asynccontextmanager
    async def sqlite():
        with open_sqlite(tmp_path) as journal:
            yield journal

    if request.param == "sqlite":
        return sqlite
    url = new_database()
    return lambda: open_postgres(url)


def message(payload):
    return Outgoing("s", ("key",), "out/s", payload)


async def outbox(opened):
    async with opened() as journal:
        return (await journal.load()).outbox


async def test_a_new_journal_is_empty(opened):
    async with opened() as journal:
        recovered = await journal.load()
    assert (recovered.last_number, recovered.outbox, recovered.pending) == (0, [], {})


async def test_what_was_committed_is_there_at_the_next_start(opened):
    changes = ChangeBuffer(0)
    definition, seen = Definition("s", "{}", {"shift": "1/3"}), Seen("s", 7, bytes(16))
    pending = Pending("s", [(7, "in/θ'; --", b"\0\xff")])
    for record in definition, pending, seen, message(bytes(range(256))), Stamp(8):
        changes.put(record)
    async with opened() as journal:
        await journal.commit(changes.take())
    async with opened() as journal:
        recovered = await journal.load()
    assert (recovered.definitions, recovered.seen) == ({"s": [definition]}, [(3, seen)])
    assert list(recovered.in_order("s")) == [(2, pending, 0)]
    assert recovered.outbox == [(4, message(bytes(range(256))))]
    assert (recovered.last_number, recovered.last_stamp) == (5, 8)


async def test_a_commit_drops_and_puts_together_and_records_come_back_in_order(opened):
    changes = ChangeBuffer(2**40)
    async with opened() as journal:
        kept = {changes.put(message(b"%d" % n)): message(b"%d" % n) for n in range(3_000)}
        await journal.commit(changes.take())
        for number in [*kept][::2]:
            changes.drop(number)
            del kept[number]
        await journal.commit(changes.take())
        last = changes.replace(kept.popitem()[0], message(b"last"))
        await journal.commit(changes.take())
    assert await outbox(opened) == [*kept.items(), (last, message(b"last"))]


async def test_the_same_changes_may_be_offered_twice(opened):
    changes = ChangeBuffer(0)
    async with opened() as journal:
        old = changes.put(message(b"old"))
        await journal.commit(changes.take())
        new = changes.replace(old, message(b"new"))
        changes = changes.take()
        await journal.commit(changes)
        await journal.commit(changes)
    assert await outbox(opened) == [(new, message(b"new"))]


async def test_a_refused_commit_changes_nothing_and_the_journal_goes_on(opened):
    changes = ChangeBuffer(0)
    async with opened() as journal:
        old = changes.put(message(b"old"))
        await journal.commit(changes.take())
        changes.put(message(b"never"))
        with pytest.raises(JournalError, match=r"(?i)not.null") as refusal:
            await journal.commit(Changes({**changes.take().put, 99: None}, [old]))
        assert not isinstance(refusal.value, FencedError)
        new = changes.put(message(b"new"))
        await journal.commit(changes.take())
    assert await outbox(opened) == [(old, message(b"old")), (new, message(b"new"))]


async def test_the_largest_command_fits(opened):
    changes, largest = ChangeBuffer(0), message(bytes(range(256)) * 2**16)
    changes.put(largest)
    async with opened() as journal:
        await journal.commit(changes.take())
    assert await outbox(opened) == [(1, largest)]


async def test_a_damaged_record_is_named(opened):
    async with opened() as journal:
        await journal.commit(Changes({5: b"not a record"}))
        with pytest.raises(JournalError, match="damaged at record 5"):
            await journal.load()


async def test_the_time_is_in_microseconds_since_1970(opened):
    async with opened() as journal:
        before = time.time_ns() // 1_000
        assert before <= await journal.wall_time() <= time.time_ns() // 1_000


async def test_records_are_read_by_number_and_those_that_are_gone_are_left_out(opened):
    async with opened() as journal:
        await journal.commit(Changes({n: b"record %d" % n for n in (1, 2, 3, 2**40)}))
        await journal.commit(Changes({}, [2]))
        assert await journal.read([]) == {}
        assert await journal.read([2**40, 2, 1, 9]) == {1: b"record 1", 2**40: b"record %d" % 2**40}

import os
import shutil
import sqlite3
import stat
from contextlib import closing

import anyio
import pytest

from tarry.engine.records import ChangeBuffer, Outgoing
from tarry.errors import JournalError
from tarry.store.sqlite import open_sqlite


def commit(journal, changes, payloads=(), drop=()):
    for number in drop:
        changes.drop(number)
    for payload in payloads:
        changes.put(Outgoing("s", (), "out", payload))
    anyio.run(journal.commit, changes := changes.take())
    return changes


def stored(folder):
    with open_sqlite(folder) as journal:
        return [message.payload for _, message in anyio.run(journal.load).outbox]


def test_a_commit_is_synced_and_may_be_offered_again(tmp_path):
    with open_sqlite(tmp_path) as journal:
        assert journal._database.execute("PRAGMA synchronous").fetchone() == (2,)  # FULL
        commit(journal, changes := ChangeBuffer(0), [b"a", b"b"])
        anyio.run(journal.commit, commit(journal, changes, [b"c"], drop=[1]))
    assert stored(tmp_path) == [b"b", b"c"]


def test_a_commit_that_fails_half_way_changes_nothing(tmp_path):
    with open_sqlite(tmp_path) as journal:
        commit(journal, changes := ChangeBuffer(0), [b"a"])
        journal._database.execute("PRAGMA max_page_count = 20")
        with pytest.raises(JournalError, match="disk is full"):
            commit(journal, changes, [b"b", bytes(10**6)], drop=[1])
    assert stored(tmp_path) == [b"a"]


def test_the_file_shrinks_a_step_at_a_time_when_a_backlog_is_gone(tmp_path):
    def size():
        return sum(file.stat().st_size for file in tmp_path.glob("journal.db*"))

    with open_sqlite(tmp_path) as journal:
        commit(journal, changes := ChangeBuffer(0), [bytes(10**6)] * 30)
        assert size() > 30 * 10**6
        commit(journal, changes, drop=range(1, 31))
        sizes = [commit(journal, changes, [b""]) and size() for _ in range(30)]
    assert sizes[10] > 30 * 10**6  # another burst could have used the room
    assert sizes[16] > 20 * 10**6 > 14 * 10**6 > sizes[-1]


def test_the_folder_and_its_files_are_private(tmp_path):
    usual = os.umask(0)
    try:
        with open_sqlite(folder := tmp_path / "state") as journal:
            commit(journal, ChangeBuffer(0), [b"a"])
            modes = {stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()}
    finally:
        os.umask(usual)
    assert (stat.S_IMODE(folder.stat().st_mode), modes) == (0o700, {0o600})


def test_a_journal_that_was_restored_readable_by_all_becomes_private(tmp_path):
    with open_sqlite(running := tmp_path / "running") as journal:
        commit(journal, ChangeBuffer(0), [b"a"])
        shutil.copytree(running, restored := tmp_path / "restored")
    (restored / "broker").mkdir()
    (restored / "broker-notes").touch()
    for path in (restored, *restored.iterdir()):
        path.chmod(0o755 if path.is_dir() else 0o644)
    with open_sqlite(restored) as journal:
        assert len(anyio.run(journal.load).outbox) == 1
        readable = {path.name: bool(path.stat().st_mode & 0o077) for path in restored.iterdir()}
    ours = ["lock", "journal.db", "journal.db-wal", "journal.db-shm", "broker"]
    assert readable == dict.fromkeys(ours, False) | {"broker-notes": True}


def test_a_folder_that_holds_other_things_keeps_its_mode(tmp_path):
    tmp_path.chmod(0o755)
    (tmp_path / "notes").touch()
    assert stored(tmp_path) == []
    assert stat.S_IMODE(tmp_path.stat().st_mode) == 0o755


def test_a_folder_is_for_one_at_a_time(tmp_path):
    with open_sqlite(tmp_path), pytest.raises(JournalError, match="already running"):
        stored(tmp_path)
    assert stored(tmp_path) == []


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(JournalError, match=r"cannot use the state folder .*file/state"):
        stored(tmp_path / "file" / "state")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"not a database" * 100,
        lambda data: data[: len(data) // 2],
        lambda data: data[:8_192] + bytes(4_096) + data[12_288:],
        lambda data: data.replace(b"precious", b"spurious"),
    ],
    ids=["overwritten", "cut short", "a page zeroed", "a record altered"],
)
def test_a_damaged_journal_is_refused_and_left_as_it_is(tmp_path, damage):
    with open_sqlite(tmp_path) as journal:
        commit(journal, ChangeBuffer(0), [b"precious" * 100] * 40)
    file = tmp_path / "journal.db"
    file.write_bytes(damaged := damage(file.read_bytes()))
    with pytest.raises(JournalError, match="is damaged"):
        stored(tmp_path)
    assert file.read_bytes() == damaged


def test_a_log_whose_journal_is_gone_is_not_deleted(tmp_path):
    (log := tmp_path / "journal.db-wal").write_bytes(b"the latest commits")
    with pytest.raises(JournalError, match="write-ahead log"):
        stored(tmp_path)
    assert log.read_bytes() == b"the latest commits"


def test_the_database_of_another_program_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.db")) as database:
        database.execute("CREATE TABLE entries (text)")
    with pytest.raises(JournalError, match="not a Tarry journal"):
        stored(tmp_path)

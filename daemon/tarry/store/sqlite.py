"""The journal of a standalone daemon: one SQLite file in a private, locked state folder.

Commits run on the event loop. In a thread, they would wait for the interpreter lock after every
row. Messages that arrive during a sync wait in the socket, and become the next commit.
"""

import fcntl
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import structlog

from tarry.engine.records import FORMAT, Changes
from tarry.engine.recovery import Recovered
from tarry.errors import JournalError
from tarry.store import check_format

_APPLICATION = int.from_bytes(b"Trry")
_SPARE_BYTES = 4 * 2**20  # Free pages to keep for reuse. The rest go back to the file system.
# Pages are given back only after this many commits in a row have not needed them.
_SPARE_COMMITS = 16
_LOG_BYTES = 4 * 2**20  # The size of the write-ahead log that triggers a checkpoint.

# Even the smallest commit rewrites about six pages, so small pages mean less wear on the disk.
_SCHEMA = f"""
PRAGMA page_size = 1024;
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
CREATE TABLE records (number INTEGER PRIMARY KEY, body BLOB NOT NULL);
COMMIT;
"""
_SETTINGS = f"""
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
PRAGMA secure_delete = OFF;
PRAGMA journal_size_limit = {_LOG_BYTES + _LOG_BYTES // 8};
"""

_OURS = ("lock", "journal.db", "journal.db-wal", "journal.db-shm", "broker", "programs")

log = structlog.get_logger()


class SqliteJournal:
    """A standalone daemon's records."""

    def __init__(self, database: sqlite3.Connection, file: Path) -> None:
        self._database = database
        self._file = file
        [self._format] = database.execute("PRAGMA user_version").fetchone()
        [page_size] = database.execute("PRAGMA page_size").fetchone()  # fixed at creation
        database.execute(f"PRAGMA wal_autocheckpoint = {_LOG_BYTES // page_size}")
        self._spare_pages = _SPARE_BYTES // page_size
        self._roomy_commits = 0  # consecutive commits that left many pages unused

    async def wall_time(self) -> int:
        return time.time_ns() // 1_000

    async def load(self) -> Recovered:
        with _reading(self._file):
            return Recovered(self._database.execute("SELECT * FROM records ORDER BY number"))

    async def read(self, numbers: Sequence[int]) -> dict[int, bytes]:
        query = "SELECT * FROM records WHERE number = ?"
        with _reading(self._file):
            return dict(row for it in numbers for row in self._database.execute(query, [it]))

    async def commit(self, changes: Changes) -> None:
        database = self._database
        try:
            with database:
                database.execute("BEGIN IMMEDIATE")
                if self._format < FORMAT:  # Records in older formats need no conversion.
                    database.execute(f"PRAGMA user_version = {FORMAT}")
                database.executemany("DELETE FROM records WHERE number = ?", zip(changes.drop))
                # Use OR REPLACE, because a commit that reported an error may still have been
                # written.
                database.executemany(
                    "INSERT OR REPLACE INTO records VALUES (?, ?)", changes.put.items()
                )
        except sqlite3.Error as error:
            raise JournalError(f"cannot write to the journal {self._file}: {error}") from None
        self._format = FORMAT
        if self._roomy_commits or len(changes.drop) > 1:  # Every commit drops the old timestamp.
            self._shrink()

    def _shrink(self) -> None:
        """Return a few megabytes to the file system. A gigabyte at once would block for seconds."""
        with suppress(sqlite3.Error):  # The next commit will report any real problem.
            [spare] = self._database.execute("PRAGMA freelist_count").fetchone()
            self._roomy_commits = self._roomy_commits + 1 if spare > 2 * self._spare_pages else 0
            if self._roomy_commits > _SPARE_COMMITS:
                self._database.executescript(f"PRAGMA incremental_vacuum({self._spare_pages})")


@contextmanager
def open_sqlite(folder: Path) -> Iterator[SqliteJournal]:
    """Lock the state folder, and open or create the journal in it."""
    file = folder / "journal.db"
    with claim_folder(folder), ExitStack() as stack:
        with _reading(file):
            # Check this first, because SQLite would silently delete the log.
            if not _size(file) and _size(folder / "journal.db-wal"):
                raise sqlite3.DatabaseError("it is empty or gone, but its write-ahead log is not")
            os.close(os.open(file, os.O_CREAT | os.O_RDWR, 0o600))  # The log inherits this mode.
            database = stack.enter_context(
                closing(sqlite3.connect(file, timeout=0.1, isolation_level=None))
            )
            _prepare(database, file)
        yield SqliteJournal(database, file)


def _prepare(database: sqlite3.Connection, file: Path) -> None:
    def ask(query: str) -> object:
        return database.execute(query).fetchone()[0]

    if not ask("SELECT count(*) FROM sqlite_master") and not ask("PRAGMA user_version"):
        database.executescript(_SCHEMA)
    check_format(int(str(ask("PRAGMA user_version"))), f"the journal {file}")
    if ask("PRAGMA application_id") != _APPLICATION:
        raise JournalError(f"{file} is not a Tarry journal. Nothing was changed; move it aside")
    if (verdict := ask("PRAGMA quick_check(1)")) != "ok":
        raise sqlite3.DatabaseError(" ".join(str(verdict).split()))
    database.executescript(_SETTINGS)


def _size(file: Path) -> int:
    return file.stat().st_size if file.exists() else 0


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        raise JournalError(f"cannot open the journal {file}: {error}") from None
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        raise JournalError(
            f"the journal {file} is damaged: {error}. "
            "Nothing was deleted; restore a backup, or move the journal aside"
        ) from None


@contextmanager
def claim_folder(folder: Path) -> Iterator[None]:
    """Make the state folder private, and lock it against other daemons.

    The kernel releases the lock when the process ends, so a crash leaves nothing to clean up.
    """
    with ExitStack() as stack:
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            # If the folder contains other files, leave its mode alone and protect only ours.
            shared = any(not entry.name.startswith(_OURS) for entry in folder.iterdir())
            if not shared and folder.stat().st_uid == os.geteuid():
                folder.chmod(0o700)
            for name in _OURS:
                _make_private(folder / name)
            lock = os.open(folder / "lock", os.O_CREAT | os.O_RDWR, 0o600)
            stack.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise JournalError(
                f"another Tarry is already running on the state folder {folder}; "
                "stop it, add these streams to its config, or give this one its own state.dir "
                "and ports"
            ) from None
        except OSError as error:
            raise JournalError(
                f"cannot use the state folder {folder}: {error.strerror}; "
                "set state.dir or TARRY_STATE_DIR to a folder that this user can write to"
            ) from None
        yield


def _make_private(path: Path) -> None:
    """Remove other users' access, which a copy or a restored backup may have granted."""
    if path.exists() and (mode := path.stat().st_mode) & 0o077:
        try:
            path.chmod(mode & 0o700)
        except OSError as error:  # Another user owns it, or the file system has no modes.
            log.warning("other users may read this file", file=str(path), cause=error.strerror)

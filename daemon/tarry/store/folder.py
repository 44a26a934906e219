"""The state folder: private to its user, and to one daemon at a time."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import structlog

from tarry.errors import JournalError

_OURS = ("lock", "journal.db", "journal.db-wal", "journal.db-shm", "broker", "programs")

log = structlog.get_logger()


@contextmanager
def claim_folder(folder: Path) -> Iterator[None]:
    """The kernel drops the lock with the process, so a crash leaves nothing to clean up."""
    with ExitStack() as stack:
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            # A folder that holds other things is not ours to close. Our files in it are private.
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
                "stop it, or give this one its own state.dir"
            ) from None
        except OSError as error:
            raise JournalError(
                f"cannot use the state folder {folder}: {error.strerror}; "
                "set state.dir or TARRY_STATE_DIR to a folder that this user can write to"
            ) from None
        yield


def _make_private(path: Path) -> None:
    """What was copied or restored from a backup has whatever mode the tool gave it."""
    if path.exists() and (mode := path.stat().st_mode) & 0o077:
        try:
            path.chmod(mode & 0o700)
        except OSError as error:  # it is another user's, or the file system has no modes
            log.warning("other users may read this", file=str(path), cause=error.strerror)

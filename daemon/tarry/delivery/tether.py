"""Starts programs in such a way that they cannot outlive the daemon.

The daemon starts each program itself, with no shell, and normally ends it too. In case the daemon
dies first, it reports each program to one watcher process, through a pipe that only the daemon
holds open: the tether. The kernel closes the pipe when the daemon dies, even by kill -9, and the
watcher then ends the programs. The watcher holds a lock until it has finished, and the next daemon
starts no program before that lock is free.
"""

import errno
import fcntl
import itertools
import os
import secrets
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, ClassVar

import structlog

from tarry.delivery import watcher
from tarry.delivery.watcher import Session

log = structlog.get_logger()


@dataclass(frozen=True)
class Program:
    """A program that has been started."""

    number: int  # Identifies the run to the watcher.
    process: subprocess.Popen[bytes]
    session: Session
    input: IO[bytes]  # Neither pipe blocks.
    output: IO[bytes]  # Carries both standard output and standard error.


class Tether:
    """The daemon's connection to its watcher. The methods block, and any thread may call them."""

    _open: ClassVar[dict[Path, "Tether"]] = {}

    def __init__(self, lock_folder: Path) -> None:
        self._lock_folder = lock_folder
        self._users = 0
        self._numbers = itertools.count()
        self._mutex = threading.Lock()
        # The locks and the watcher are made for the first program.
        self._locks: Locks | None = None
        self._watcher: subprocess.Popen[bytes] | None = None
        self._reported: dict[int, str] = {}  # The lines that a new watcher would need, by run.

    @classmethod
    @contextmanager
    def shared(cls, lock_folder: Path) -> Iterator["Tether"]:
        """This process's tether. A worker with many shards needs only one watcher."""
        tether = cls._open.setdefault(lock_folder, cls(lock_folder))
        tether._users += 1
        try:
            yield tether
        finally:
            tether._users -= 1
            if not tether._users:
                cls._open.pop(lock_folder)._close()

    def start(
        self,
        arguments: Sequence[str],
        folder: Path,
        environ: Mapping[str, str],
        stop_timeout: float,
    ) -> Program | None:
        """Start a program. Returns None while the programs of a dead daemon are still running."""
        with self._mutex:
            self._locks = self._locks or Locks(self._lock_folder)
            if self._locks.orphans_remain():
                return None
            self._ensure_watcher(self._locks)
        number = next(self._numbers)
        with ExitStack() as child_ends, ExitStack() as on_error:
            stdin, to_stdin = _pipe(child_ends, on_error)
            from_stdout, stdout = _pipe(on_error, child_ends)
            # By these marks the watcher can find a program whose id it was never told.
            marks = [f"pipe:[{os.fstat(pipe.fileno()).st_ino}]" for pipe in (stdin, stdout)]
            marks.append(f"TARRY_COMMAND_ID={environ['TARRY_COMMAND_ID']}")
            self._report(number, f"starting {number} {stop_timeout} {' '.join(marks)}\n")
            on_error.callback(self.release, number)
            process = subprocess.Popen(
                arguments,
                stdin=stdin,
                stdout=stdout,
                stderr=stdout,
                cwd=folder,
                env=environ,
                start_new_session=True,
            )
            self._report(number, f"started {number} {process.pid}\n")
            on_error.pop_all()
        os.set_blocking(to_stdin.fileno(), False)
        os.set_blocking(from_stdout.fileno(), False)
        return Program(number, process, Session(process.pid), to_stdin, from_stdout)

    def release(self, number: int) -> None:
        """Tell the watcher that all of a run's processes have ended."""
        with self._mutex:
            del self._reported[number]
            self._write(f"ended {number}\n")

    def _report(self, number: int, line: str) -> None:
        with self._mutex:
            self._reported[number] = self._reported.get(number, "") + line
            self._write(line)

    def _write(self, line: str) -> None:
        if self._watcher and self._watcher.stdin:
            with suppress(BrokenPipeError):  # The next start replaces a watcher that has died.
                self._watcher.stdin.write(line.encode())

    def _ensure_watcher(self, locks: "Locks") -> None:
        """Start a watcher unless one is running. The pipe holds its lines while it starts up."""
        if self._watcher and self._watcher.poll() is None:
            return
        if self._watcher:
            log.warning("the watcher of programs died", status=self._watcher.returncode)
            self._stop_watcher()
        try:
            self._watcher = subprocess.Popen(
                [sys.executable, "-I", "-S", watcher.__file__],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=locks.for_watcher,  # The watcher never writes to it, but holds the lock.
                stderr=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
            )
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOEXEC):
                raise
            # Python has been removed, or runs under an emulator. Waiting would not fix either.
            log.error("cannot start the watcher; a program may survive a crash", cause=str(error))
        for lines in self._reported.values():
            self._write(lines)

    def _stop_watcher(self) -> None:
        if self._watcher:
            self._watcher.kill()
            self._watcher.communicate()
            self._watcher = None

    def _close(self) -> None:
        """Stop the watcher. Every program has ended by now, so it has nothing left to do."""
        self._stop_watcher()
        if self._locks:
            self._locks.close()


def _pipe(reader_owner: ExitStack, writer_owner: ExitStack) -> tuple[IO[bytes], IO[bytes]]:
    """Make a pipe. Each end is closed by the stack that owns it."""
    reader, writer = os.pipe()
    return (
        reader_owner.enter_context(os.fdopen(reader, "rb", buffering=0)),
        writer_owner.enter_context(os.fdopen(writer, "wb", buffering=0)),
    )


class Locks:
    """Two locked files that show whether a daemon has died and left programs behind.

    Daemons may share the folder. The daemon alone holds `<id>.daemon`, and both it and its watcher
    hold `<id>.watchers`. Programs hold neither, so a process that detaches keeps nobody waiting.
    """

    def __init__(self, folder: Path) -> None:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        self._own = folder / secrets.token_hex(8)
        with ExitStack() as stack:
            # Lock this file first, because a .watchers file on its own looks like a dead daemon's.
            self._hold(".daemon", stack)
            self.for_watcher = self._hold(".watchers", stack)
            self._held = stack.pop_all()

    def close(self) -> None:
        self._held.close()
        with suppress(OSError):
            self.orphans_remain()  # This removes our files, which are now unlocked.

    def orphans_remain(self) -> bool:
        """Whether the watcher of a dead daemon is still ending its programs."""
        for watchers in self._own.parent.glob("*.watchers"):
            daemon = watchers.with_suffix(".daemon")
            if _is_held(daemon):
                continue
            if _is_held(watchers):
                return True
            daemon.unlink(missing_ok=True)
            watchers.unlink(missing_ok=True)
        return False

    def _hold(self, suffix: str, stack: ExitStack) -> IO[bytes]:
        file = stack.enter_context(self._own.with_suffix(suffix).open("ab"))
        fcntl.flock(file, fcntl.LOCK_EX)
        return file


def _is_held(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        return False
    return False

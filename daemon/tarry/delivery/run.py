"""Delivery by `run`: a program that reads the command on its standard input."""

import errno
import math
import os
import re
import shutil
import signal
import threading
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, Self

import anyio
from anyio import to_thread

from tarry.config.stream.destination import Run
from tarry.core.durations import SECOND
from tarry.delivery.tether import Locks, Tethered
from tarry.engine.commands.attempt import OUTPUT_BYTES, Attempt, Result

LINGER = 0.2  # seconds for a program's children, such as a `tee`, to finish its output

# Tarry's settings, any of which may hold a secret, and what systemd meant for the daemon alone.
_PRIVATE = ("TARRY_", "PGPASSWORD", "NOTIFY_SOCKET", "WATCHDOG_", "CREDENTIALS_DIRECTORY")


class Runner:
    """The starter of programs. Daemons on one machine may share `lock_folder`."""

    def __init__(self, lock_folder: Path) -> None:
        self._lock_folder = lock_folder
        self._locks: Locks | None = None  # made for the first program
        self._making_locks = threading.Lock()
        self._threads = anyio.CapacityLimiter(math.inf)  # `concurrency` is the limit
        self._environ = {k: v for k, v in os.environ.items() if not k.startswith(_PRIVATE)}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._locks:
            self._locks.close()

    async def attempt(self, attempt: Attempt, begun: Callable[[], None]) -> Result:
        """Run the program once. However this ends, nothing is left of its process group."""
        while True:
            if started := await to_thread.run_sync(self._start, attempt, limiter=self._threads):
                break
            await anyio.sleep(0.05)
        if isinstance(started, Result):
            return started
        output = _Tail(started.output)
        status = None
        try:
            begun()
            async with anyio.create_task_group() as pipes:
                pipes.start_soon(_feed, started.input, attempt.body)
                pipes.start_soon(output.follow)
                with anyio.move_on_after(attempt.stream.timeout / SECOND):
                    status = await to_thread.run_sync(
                        started.wait, abandon_on_cancel=True, limiter=self._threads
                    )
                pipes.cancel_scope.deadline = anyio.current_time() + LINGER
        finally:
            with anyio.CancelScope(shield=True), closing(started.input), started.output:
                await to_thread.run_sync(started.end, limiter=self._threads)
                output.read()
        return _result(status, output.text)

    def _start(self, attempt: Attempt) -> Tethered | Result | None:
        """The program, or why it cannot start. None while a dead daemon's programs still run."""
        run = attempt.stream.destination
        assert isinstance(run, Run)
        if problem := why_not(run.arguments[0], run.folder, self._environ):
            return Result("failed", problem)
        environ = {
            **self._environ,
            "TARRY_COMMAND_ID": attempt.command_id,
            "TARRY_STREAM": attempt.stream.name,
            **key_variables(attempt.key),
        }
        try:
            with self._making_locks:
                locks = self._locks = self._locks or Locks(self._lock_folder)
            if locks.orphans_remain():
                return None
            return Tethered(run.arguments, run.folder, environ, locks.for_watchers)
        except ValueError:
            return Result("failed", "the key has a character that no environment can hold")
        except OSError as error:  # our own want of processes, files or disk, which may pass
            cause = f"cannot start the program: {error.strerror}"
            return Result("failed" if error.errno == errno.E2BIG else "retry", cause, str(error))


class _Tail:
    """The last that came through a pipe."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe = pipe
        self._last = b""

    @property
    def text(self) -> str:
        return self._last.decode(errors="replace").strip()

    async def follow(self) -> None:
        while self.read():
            await anyio.wait_readable(self._pipe)

    def read(self) -> bool:
        """Take what is there, and tell whether more may come."""
        try:
            chunk = os.read(self._pipe.fileno(), 65_536)
        except BlockingIOError:
            return True
        self._last = (self._last + chunk)[-OUTPUT_BYTES:]
        return bool(chunk)


async def _feed(pipe: IO[bytes], body: bytes) -> None:
    rest = memoryview(body)
    with pipe, suppress(BrokenPipeError):  # a program need not read it
        while rest := rest[pipe.write(rest) or 0 :]:
            await anyio.wait_writable(pipe)


def key_variables(key: Mapping[str, str]) -> dict[str, str]:
    return {f"TARRY_KEY_{name.upper()}": value for name, value in key.items()}


def why_not(program: str, folder: Path, environ: Mapping[str, str]) -> str | None:
    """Why the program cannot be run, where that can be told beforehand."""
    if "/" not in program:
        path = os.pathsep.join(str(folder / entry) for entry in os.get_exec_path(environ))
        if found := shutil.which(program, path=path):
            return _bad_first_line(program, Path(found), folder)
        hint = f'; write "./{program}" for the one beside the config'
        return f"{program} is not on the PATH{hint if os.access(folder / program, os.F_OK) else ''}"
    try:
        (folder / program).stat()
    except OSError as error:
        return f"cannot run {program}: {error.strerror}"
    if not shutil.which(folder / program):
        return f"{program} is not an executable file"
    return _bad_first_line(program, folder / program, folder)


def _bad_first_line(program: str, file: Path, folder: Path) -> str | None:
    """The system would only say that the script is "not found", though it is there."""
    with suppress(OSError), file.open("rb") as script:  # a program need not be readable
        if line := re.match(rb"#![ \t]*([^\s\0]+).*", script.readline(256)):
            if line[0].endswith(b"\r"):
                return f"{program} has Windows line ends; save it with LF"
            if not (folder / os.fsdecode(line[1])).exists():
                return f"{program} needs {line[1].decode(errors='replace')}, which is not there"
    return None


def _result(status: int | None, output: str) -> Result:
    if status is None:
        return Result("failed", "timed out", output)
    if status == 0:
        return Result("done", "", output)
    if status > 0:
        return Result("retry" if status == os.EX_TEMPFAIL else "failed", f"exit {status}", output)
    names = {known.value: known.name for known in signal.Signals}
    return Result("failed", f"ended by {names.get(-status, f'signal {-status}')}", output)

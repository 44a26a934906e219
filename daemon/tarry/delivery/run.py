"""Delivery by `run`: starts a program, gives it the command on standard input, and judges its exit.

An attempt lasts until every process in the program's session is gone, so two commands of one key
never overlap. `tether` keeps that true when the daemon is killed.
"""

import errno
import math
import os
import re
import shutil
import signal
import subprocess
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from logging import DEBUG
from pathlib import Path
from time import monotonic
from typing import IO, Self

import anyio
import structlog
from anyio import to_thread

from tarry.config.settings import Stream
from tarry.config.stream.destination import Run
from tarry.core.durations import SECOND
from tarry.delivery.tether import Program, Tether
from tarry.engine.commands.state import OUTPUT_BYTES, Attempt, Result
from tarry.logs import Throttle

LINGER = 0.2  # Seconds for a finished program's children, such as `tee`, to exit or detach.
LINES_PER_SECOND = 200  # The most lines of one stream's programs that `tarry run -v` logs.
LINE_BYTES = 2_000  # A longer line is cut short in the log.

# Programs do not inherit Tarry's settings, which may hold secrets, or systemd's variables.
_PRIVATE = ("TARRY_", "PGPASSWORD", "NOTIFY_SOCKET", "WATCHDOG_", "CREDENTIALS_DIRECTORY")
# These errors mean that the program cannot be executed. Others, such as ENOMEM, may be temporary.
_PERMANENT = (errno.E2BIG, errno.EACCES, errno.ENOENT, errno.ENOEXEC)

log = structlog.get_logger()


class Runner:
    """Runs the programs of one session. Daemons on one machine may share `lock_folder`."""

    _tether: Tether  # Set on entering.

    def __init__(self, lock_folder: Path) -> None:
        self._lock_folder = lock_folder
        self._stack = ExitStack()
        self._threads = anyio.CapacityLimiter(math.inf)  # `concurrency` is the limit.
        self._environ = {k: v for k, v in os.environ.items() if not k.startswith(_PRIVATE)}
        self._line_budgets: defaultdict[str, _LineBudget] = defaultdict(_LineBudget)
        self._throttles: dict[tuple[str, str], Throttle] = {}

    async def __aenter__(self) -> Self:
        self._tether = self._stack.enter_context(Tether.shared(self._lock_folder))
        return self

    async def __aexit__(self, *_: object) -> None:
        self._stack.close()

    async def attempt(self, attempt: Attempt, begun: Callable[[], None]) -> Result:
        """Run the program once. Even if this is cancelled, nothing is left of its session."""
        run = attempt.stream.destination
        assert isinstance(run, Run)
        program = await self._start_when_free(attempt, run)
        if isinstance(program, Result):
            return program
        line_log = None
        if log.is_enabled_for(DEBUG):
            line_log = _LineLog(attempt, self._line_budgets[attempt.stream.name])
        output = _Output(program.output, line_log)
        status = None
        # The output is read until the very end, or a program could block on it while it cleans up.
        reading = anyio.CancelScope(shield=True)
        with program.input, program.output:
            async with anyio.create_task_group() as pipes:
                pipes.start_soon(_feed, program.input, _input_of(attempt))
                pipes.start_soon(output.read_to_end, reading)
                try:
                    begun()
                    with anyio.move_on_after(attempt.stream.timeout / SECOND):
                        status = await to_thread.run_sync(
                            program.process.wait, abandon_on_cancel=True, limiter=self._threads
                        )
                finally:
                    with anyio.CancelScope(shield=True):
                        try:
                            await self._end(program, attempt, run, exited=status is not None)
                        finally:
                            reading.cancel()
                            pipes.cancel_scope.cancel()
        result = _result(status, run, output.text)
        if result.outcome == "failed" and status is not None and status > 0:
            hint = f"if it means a temporary failure, add {status} to retry_on"
            self._warn("this exit code is not retried", attempt, code=status, hint=hint)
        return result

    async def _start_when_free(self, attempt: Attempt, run: Run) -> Program | Result:
        """Start the program, once no program of a dead daemon is running."""
        tries = 0
        while True:
            started = await to_thread.run_sync(self._start, attempt, run, limiter=self._threads)
            if started is not None:
                return started
            if tries == 0:
                self._warn("waiting for the programs of a daemon that died to stop", attempt)
            tries += 1
            await anyio.sleep(0.05)

    def _start(self, attempt: Attempt, run: Run) -> Program | Result | None:
        """Returns the program, or why it cannot start, or None if it has to wait."""
        if problem := why_not(run.arguments[0], run.folder, self._environ):
            return Result("failed", problem)
        environ = {
            **self._environ,
            "PWD": os.path.realpath(run.folder),
            "TARRY_COMMAND_ID": attempt.command_id,
            "TARRY_STREAM": attempt.stream.name,
            **key_variables(attempt.key),
        }
        stop_timeout = run.stop_timeout / SECOND
        try:
            try:
                return self._tether.start(run.arguments, run.folder, environ, stop_timeout)
            except OSError as error:
                script = _find(run.arguments[0], run.folder, environ)
                if error.errno != errno.ENOEXEC or not script or b"\0" in _first_line(script):
                    raise
                # By POSIX convention, an executable text file with no #! line is a shell script.
                arguments = ["/bin/sh", str(script.absolute()), *run.arguments[1:]]
                return self._tether.start(arguments, run.folder, environ, stop_timeout)
        except ValueError:
            return Result("failed", "the key has a character that no environment can hold")
        except OSError as error:
            permanent = error.errno in _PERMANENT and error.filename == run.arguments[0]
            cause = f"cannot start the program: {error.strerror}"
            return Result("failed" if permanent else "retry", cause, str(error))

    async def _end(self, program: Program, attempt: Attempt, run: Run, *, exited: bool) -> None:
        """End whatever is left of the program's session, and log what had to be ended."""
        stop_timeout = run.stop_timeout / SECOND
        if not exited:
            facts = {"stream": attempt.stream.name, "id": attempt.command_id}
            log.info("stopping the program", **facts, stop_timeout=stop_timeout)
        session = program.session

        def warn(event: str, **facts: object) -> None:
            self._warn(event, attempt, processes=session.names(), **facts)

        def end() -> None:
            if exited:
                if session.wait(LINGER):
                    return
                hint = "have the program wait for them, or start them with setsid"
                warn("killing processes that the program left in the background", hint=hint)
            session.terminate()
            if not session.wait(stop_timeout):
                warn("still running after stop_timeout; sending SIGKILL")
                if not session.kill():
                    warn("cannot kill these processes; they may overlap the next command")
            with suppress(subprocess.TimeoutExpired):
                program.process.wait(0.1)

        def end_and_release() -> None:
            end()
            self._tether.release(program.number)

        await to_thread.run_sync(end_and_release, limiter=self._threads)

    def _warn(self, event: str, attempt: Attempt, **facts: object) -> None:
        """Log a warning. Each kind is throttled for each stream, so that none hides another."""
        stream = attempt.stream.name
        throttle = self._throttles.setdefault((stream, event), Throttle(log.warning))
        throttle(event, stream=stream, id=attempt.command_id, **facts)


class _LineBudget:
    """How many more lines of one stream's output may be logged in the current second."""

    def __init__(self) -> None:
        self._renewal = 0.0
        self._left = 0

    def take(self, wanted: int) -> int:
        now = monotonic()
        if now >= self._renewal:
            self._renewal = now + 1
            self._left = LINES_PER_SECOND
        granted = min(wanted, self._left)
        self._left -= granted
        return granted


class _LineLog:
    """Logs one run's output line by line, and says how many lines it had to skip."""

    def __init__(self, attempt: Attempt, budget: _LineBudget) -> None:
        self._log = log.bind(stream=attempt.stream.name, id=attempt.command_id)
        self._budget = budget
        self._partial = b""
        self._skipped = 0

    def add(self, chunk: bytes) -> None:
        # A progress bar ends its lines with a carriage return.
        *lines, rest = (self._partial + chunk).replace(b"\r", b"\n").split(b"\n")
        self._partial = rest[: LINE_BYTES + 1]
        lines = list(filter(None, lines))
        granted = self._budget.take(len(lines))
        if granted:
            self._report_skipped()
        for line in lines[:granted]:
            text = line[:LINE_BYTES].decode(errors="replace")
            self._log.debug("output", line=f"{text}…" if len(line) > LINE_BYTES else text)
        self._skipped += len(lines) - granted

    def finish(self) -> None:
        self.add(b"\n")
        self._report_skipped()

    def _report_skipped(self) -> None:
        if self._skipped:
            self._log.debug("output came too fast to log", skipped=self._skipped)
            self._skipped = 0


class _Output:
    """Reads a program's output, and keeps the end of it."""

    def __init__(self, pipe: IO[bytes], line_log: _LineLog | None) -> None:
        self._pipe = pipe
        self._line_log = line_log
        self._last = b""

    @property
    def text(self) -> str:
        return self._last.decode(errors="replace").strip()

    async def read_to_end(self, scope: anyio.CancelScope) -> None:
        """Read until the pipe closes or `scope` is cancelled. A detached child may keep it open."""
        with scope:
            while self._read(65_536):
                await anyio.wait_readable(self._pipe)
        self._read(2**20)  # This is the most that a pipe can hold by default.
        if self._line_log:
            self._line_log.finish()

    def _read(self, size: int) -> bool:
        """Read from the pipe, and return whether more data may come."""
        try:
            chunk = os.read(self._pipe.fileno(), size)
        except BlockingIOError:
            return True
        self._last = (self._last + chunk)[-OUTPUT_BYTES:]
        if self._line_log:
            self._line_log.add(chunk)
        return bool(chunk)


def _input_of(attempt: Attempt) -> bytes:
    """JSON ends with a newline, because tools such as the shell's `read` expect whole lines."""
    if attempt.is_json and not attempt.body.endswith(b"\n"):
        return attempt.body + b"\n"
    return attempt.body


async def _feed(pipe: IO[bytes], body: bytes) -> None:
    rest = memoryview(body)
    with suppress(BrokenPipeError):  # A program does not have to read its input.
        while True:
            written = pipe.write(rest) or 0
            rest = rest[written:]
            if not rest:
                break
            await anyio.wait_writable(pipe)
    # If this task is cancelled, the pipe stays open until the program has ended. Otherwise the
    # program could take a part of the command for the whole.
    pipe.close()


def _result(status: int | None, run: Run, output: str) -> Result:
    if status is None:
        return Result("failed", "timed out", output)
    if status == 0:
        return Result("done", "", output)
    if status > 0:
        temporary = status == os.EX_TEMPFAIL or status in run.retry_on
        return Result("retry" if temporary else "failed", f"exit {status}", output)
    names = {known.value: known.name for known in signal.Signals}
    return Result("failed", f"ended by {names.get(-status, f'signal {-status}')}", output)


def longest_stop_timeout(streams: Iterable[Stream]) -> float:
    """The longest `stop_timeout` of these streams, in seconds. It is 0 if none runs a program."""
    runs = [it.destination for it in streams if isinstance(it.destination, Run)]
    return max((run.stop_timeout for run in runs), default=0) / SECOND


def key_variables(key: Mapping[str, str]) -> dict[str, str]:
    """The environment variables that tell a program its command's key."""
    return {f"TARRY_KEY_{name.upper()}": value for name, value in key.items()}


def why_not(program: str, folder: Path, environ: Mapping[str, str]) -> str | None:
    """Why the program cannot be run, if that can be seen without starting it."""
    if file := _find(program, folder, environ):
        return _interpreter_problem(program, file, folder)
    if "/" not in program:
        hint = f'; write "./{program}" for the one beside the config'
        return f"{program} is not on the PATH{hint if os.access(folder / program, os.F_OK) else ''}"
    try:
        (folder / program).stat()
    except OSError as error:
        return f"cannot run {program}: {error.strerror}"
    return f"{program} is not an executable file"


def _find(program: str, folder: Path, environ: Mapping[str, str]) -> Path | None:
    """The executable file that `program` names when it is run in `folder`."""
    if "/" in program:
        found = shutil.which((folder / program).absolute())
    else:
        path = os.pathsep.join(str(folder / entry) for entry in os.get_exec_path(environ))
        found = shutil.which(program, path=path)
    return Path(found) if found else None


def _first_line(file: Path) -> bytes:
    try:
        with file.open("rb") as opened:
            return opened.readline(256)
    except OSError:  # A program does not have to be readable.
        return b""


def _interpreter_problem(program: str, file: Path, folder: Path) -> str | None:
    """Explain a bad #! line. The system would only say that the script is not found."""
    line = re.match(rb"#![ \t]*([^\s\0]+).*", _first_line(file))
    if not line:
        return None
    if line[0].endswith(b"\r"):
        return f"{program} has Windows line ends; save it with LF"
    if not os.access(folder / os.fsdecode(line[1]), os.F_OK):
        return f"{program} needs {line[1].decode(errors='replace')}, which is not there"
    return None

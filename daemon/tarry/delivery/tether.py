"""A program whose process group cannot outlive the daemon.

Beside each program runs a watcher, which reads a pipe that only the daemon holds open: the tether.
The pipe closes when the attempt ends or the daemon does, by kill -9 too. The watcher then ends the
group. Until it has, it holds a lock, for which the next daemon waits.
"""

import fcntl
import os
import secrets
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

# A shell that sends its id down the tether, and becomes the program. So the watcher knows of the
# group before anything runs in it. The arguments pass through "$@", which interprets nothing.
_LAUNCH = 'echo $$ >&2 && exec "$@" 2>&1'
_WATCH = """
trap '' HUP INT TERM
read -r group || exit 0
read -r _
kill -s TERM -- "-$group" || exit 0
for _ in 1 2 3 4 5 6 7 8 9 10; do
    sleep 0.1
    kill -s 0 -- "-$group" || exit 0
done
kill -s KILL -- "-$group"
sleep 0.1
exit 0
"""


class Tethered:
    """A program in a process group of its own, and its watcher. Making one blocks for a moment."""

    def __init__(
        self, arguments: Sequence[str], folder: Path, environ: Mapping[str, str], lock: IO[bytes]
    ) -> None:
        self._watcher = subprocess.Popen(
            ["/bin/sh", "-c", _WATCH, "tarry-watcher"],
            stdin=subprocess.PIPE,
            stdout=lock,  # never written to, but held for as long as the watcher lives
            stderr=subprocess.DEVNULL,
            env={"PATH": f"{os.defpath}:{environ.get('PATH', os.defpath)}"},
            start_new_session=True,
        )
        try:
            self._program = subprocess.Popen(
                ["/bin/sh", "-c", _LAUNCH, "tarry", *arguments],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._watcher.stdin,
                cwd=folder,
                env=environ,
                start_new_session=True,  # Ctrl-C is for the daemon
            )
        except BaseException:
            self._watcher.communicate()
            raise
        assert self._program.stdin and self._program.stdout
        self.input, self.output = self._program.stdin, self._program.stdout
        os.set_blocking(self.input.fileno(), False)
        os.set_blocking(self.output.fileno(), False)

    def wait(self) -> int:
        """Block until the program ends. A negative status is the signal that ended it."""
        return self._program.wait()

    def end(self) -> None:
        """Cut the tether, and block until the group is gone: SIGTERM, and SIGKILL 1 s later."""
        self._watcher.communicate()
        with suppress(OSError):
            if self._watcher.returncode:  # someone killed it
                os.killpg(self._program.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired, ChildProcessError):
            self._program.wait(0.1)
            # As process 1 of a container, we inherit the program's orphans.
            while os.waitpid(-self._program.pid, os.WNOHANG)[0]:
                pass


class Locks:
    """Two locked files, in a folder that daemons share. They tell if one has left programs behind.

    The daemon alone holds `<id>.daemon`, and its watchers hold `<id>.watchers` with it. Programs
    hold neither, so one that leaves its group on purpose keeps nobody waiting.
    """

    def __init__(self, folder: Path) -> None:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        self._own = folder / secrets.token_hex(8)
        with ExitStack() as stack:
            self._hold(".daemon", stack)  # first: a lone .watchers is taken for a dead daemon's
            self.for_watchers = self._hold(".watchers", stack)
            self._held = stack.pop_all()

    def close(self) -> None:
        self._held.close()
        with suppress(OSError):
            self.orphans_remain()  # which removes our files

    def orphans_remain(self) -> bool:
        """Whether the watchers of a daemon that has died are still ending its programs."""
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
    except (BlockingIOError, FileNotFoundError) as error:
        return isinstance(error, BlockingIOError)
    return False

"""Ends a program's session. It is also the script that does so after the daemon has died.

Each program leads a session of its own. The session holds everything that the program starts,
including steps that make their own process group, as `timeout` does. Only a process that calls
setsid leaves it. A system without /proc cannot list a session, so there only the program's own
process group is ended.

As a script, this file is the watcher that `tether` starts. It reads these lines from the daemon:

    starting RUN STOP_TIMEOUT MARK...    a program is about to start
    started RUN SESSION                  the program leads this session
    ended RUN                            nothing is left of the session

When its input closes, the watcher ends every session that is still listed. It runs without
site-packages so that it stays small, and must import only the standard library.
"""

# Importing pathlib would make the watcher larger and slower to start.
# ruff: noqa: PTH115, PTH123, PTH208

import os
import signal
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress

KILL_TIME = 1.0  # Seconds to wait for processes to disappear after SIGKILL.
_LISTINGS = 5  # The most times that one search lists /proc.


class Session:
    """The processes that a program has started, and the program itself."""

    def __init__(self, leader: int) -> None:
        self.id = leader

    def names(self) -> list[str]:
        """The distinct names of the running processes, if the system provides them."""
        names = {_read(pid, "comm").decode(errors="replace").strip() for pid in self._members()}
        return sorted(names - {""})

    def terminate(self) -> None:
        """Ask every process to exit. A stopped process needs SIGCONT before it can."""
        self._send(signal.SIGTERM, signal.SIGCONT)

    def kill(self) -> bool:
        """Kill every process, and return whether all are gone. Another user's may survive."""
        deadline = time.monotonic() + KILL_TIME
        while time.monotonic() < deadline:
            self._send(signal.SIGKILL)
            if self.wait(0.05):
                return True
        return False

    def wait(self, seconds: float) -> bool:
        """Block until the session is empty or the time is up. Return whether it is empty."""
        deadline = time.monotonic() + seconds
        pause = 0.001
        members = self._members()
        while members and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(pause, left))
            pause = min(2 * pause, 0.05)
            # Checking the known processes is much cheaper than another search.
            members = [pid for pid in members if self._is_member(pid)] or self._members()
        return not members

    def _send(self, *signals: signal.Signals) -> None:
        """Signal whole process groups, so that a child that is being forked cannot be missed."""
        groups = {self.id}
        for pid in self._members():
            with suppress(OSError):
                groups.add(os.getpgid(pid))
        for group in groups:
            for number in signals:
                with suppress(OSError):
                    os.killpg(group, number)

    def _members(self) -> list[int]:
        candidates = _all_processes() if _has_proc() else [self.id]
        return [pid for pid in candidates if self._is_member(pid)]

    def _is_member(self, pid: int) -> bool:
        try:
            if os.getsid(pid) != self.id:
                return False
        except OSError:
            return pid == self.id and not _has_proc() and _group_exists(pid)
        return not (_has_proc() and _is_zombie(pid))


def _has_proc() -> bool:
    """Whether /proc exists and shows the process ids of this PID namespace."""
    try:
        return os.readlink("/proc/self") == str(os.getpid())
    except OSError:
        return False


def _all_processes() -> Iterator[int]:
    """Every process id. One may fork and exit while the caller looks, so /proc is listed again."""
    seen: set[str] = set()
    for _ in range(_LISTINGS):
        new = set(os.listdir("/proc")) - seen
        if not new:
            return
        seen |= new
        yield from (int(name) for name in new if name.isdigit())


def _read(pid: int, name: str) -> bytes:
    """A file of /proc about a process. It is empty if the process is gone or hidden."""
    try:
        with open(f"/proc/{pid}/{name}", "rb") as file:
            return file.read()
    except OSError:
        return b""


def _is_zombie(pid: int) -> bool:
    """Whether a process has exited. Its state is also Z if only its main thread has."""
    status = _read(pid, "status")
    return b"\nState:\tZ" in status and b"\nThreads:\t1\n" in status


def _group_exists(group: int) -> bool:
    try:
        os.killpg(group, 0)
    except OSError:
        return False
    return True


def _sessions_with(marks: set[bytes]) -> set[int]:
    """The sessions in which a process has one of these standard streams or variables."""
    sessions = set()
    for pid in _all_processes() if _has_proc() else ():
        found = set(_read(pid, "environ").split(b"\0"))
        for stream in range(3):
            with suppress(OSError):
                found.add(os.readlink(b"/proc/%d/fd/%d" % (pid, stream)))
        if found & marks:
            with suppress(OSError):
                sessions.add(os.getsid(pid))
    return sessions


def _unfinished(lines: Iterable[bytes]) -> list[tuple[float, int]]:
    """Read the daemon's lines to the end. Returns each remaining stop timeout and session."""
    announced: dict[bytes, tuple[float, set[bytes]]] = {}
    sessions: dict[bytes, int] = {}
    for line in lines:
        match line.split():
            case [b"starting", run, stop_timeout, *words]:
                announced[run] = float(stop_timeout), set(words)
            case [b"started", run, session]:
                sessions[run] = int(session)
            case [b"ended", run]:
                announced.pop(run, None)
                sessions.pop(run, None)
    remaining = []
    for run, (seconds, marks) in announced.items():
        # The daemon may have died after it started a program, but before it could report the id.
        found = {sessions[run]} if run in sessions else _sessions_with(marks)
        remaining += [(seconds, leader) for leader in found]
    return sorted(remaining)


def main() -> None:
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    remaining = _unfinished(sys.stdin.buffer)
    for _, leader in remaining:
        Session(leader).terminate()
    began = time.monotonic()
    for stop_timeout, leader in remaining:
        session = Session(leader)
        if not session.wait(began + stop_timeout - time.monotonic()):
            session.kill()


if __name__ == "__main__":
    main()

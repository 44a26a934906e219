"""The job of an init process, for a container in which Tarry is process 1."""

import os
import signal

_FORWARDED = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGABRT}


def fork_if_process_1() -> None:
    """As process 1, return in a child process, and stay behind to reap orphans.

    Process 1 inherits every process whose parent has exited, and each stays a zombie until it is
    reaped. The daemon cannot reap them itself without also taking the exit statuses of its programs
    and its broker. So the parent reaps, forwards signals to the daemon, and exits when it does.
    """
    if os.getpid() != 1:
        return
    awaited = {*_FORWARDED, signal.SIGCHLD}
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    daemon = os.fork()
    if daemon == 0:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)
        return
    while True:
        received = signal.sigwait(awaited)
        if received == signal.SIGCHLD:
            _reap(daemon)
        else:
            os.kill(daemon, received)


def _reap(daemon: int) -> None:
    """Reap every child that has exited. If the daemon is among them, exit with its status."""
    while True:
        pid, status = os.waitpid(-1, os.WNOHANG)
        if pid == 0:
            return
        if pid == daemon:
            code = os.waitstatus_to_exitcode(status)
            os._exit(code if code >= 0 else 128 - code)  # Shells report signal N as 128 + N.

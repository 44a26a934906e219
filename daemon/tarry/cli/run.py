"""`tarry run`: the daemon."""

import logging
import os
import signal
from pathlib import Path

import click

from tarry.cli.options import config_option

_FORWARDED = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGABRT}


@click.command()
@config_option()
@click.option(
    "-v",
    "--verbose",
    is_flag=True,
    help="Also log why each batch waits, and the result and output of each command.",
)
def run(file: Path | None, verbose: bool) -> None:
    """Run the daemon.

    The log goes to standard error. It is text on a terminal, and JSON lines in a file or a pipe.

    SIGHUP reloads the streams. SIGTERM or Ctrl-C stops it; open batches stay in the journal, and
    the next start serves them at their deadlines.

    An environment variable named TARRY_<SECTION>_<KEY> overrides that key of the config, as in
    TARRY_MQTT_URL=mqtt://localhost:1883. The keys of streams cannot be overridden.
    """
    # Ignore reloads while the daemon loads, or SIGHUP would end the process. The config is read
    # afterwards.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    fork_if_process_1()  # Before the daemon is loaded, so that the parent stays small.
    from tarry.runtime.daemon import serve

    serve(file, logging.DEBUG if verbose else logging.INFO)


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

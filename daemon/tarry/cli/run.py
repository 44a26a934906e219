"""`tarry run`: the daemon."""

import logging
import signal
from pathlib import Path

import click

from tarry.cli.options import config_option
from tarry.runtime.init import fork_if_process_1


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

    SIGHUP reloads the streams. SIGTERM or Ctrl-C stops it; open batches stay in the journal, and
    the next start serves them at their deadlines.

    Outside streams, TARRY_<SECTION>_<KEY> overrides the file, as in
    TARRY_MQTT_URL=mqtt://localhost:1883.
    """
    # Loading takes a moment, in which a reload must not end the process. The file is read after it.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    fork_if_process_1()  # Before the daemon is loaded, so that the parent stays small.
    from tarry.runtime.daemon import serve

    serve(file, logging.DEBUG if verbose else logging.INFO)

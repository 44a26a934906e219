from pathlib import Path

import anyio
import click

from tarry.cli.options import config_option
from tarry.config.load import load
from tarry.service.daemon import Daemon
from tarry.service.logs import configure_logs
from tarry.service.loop import punctual_loop


@click.command()
@config_option()
def run(file: Path | None) -> None:
    """Run the daemon.

    SIGHUP reloads the streams. SIGTERM or Ctrl-C stops it; open batches stay in the journal, and
    the next start serves them at their deadlines.

    Outside streams, TARRY_<SECTION>_<KEY> overrides the file, as in
    TARRY_MQTT_URL=mqtt://localhost:1883.
    """
    settings = load(file)
    configure_logs()

    async def serve() -> None:
        await Daemon(settings).run()

    anyio.run(serve, backend_options={"loop_factory": punctual_loop})

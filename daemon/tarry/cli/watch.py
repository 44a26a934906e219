"""`tarry watch`: commands, printed as they are published."""

import sys
from contextlib import suppress
from pathlib import Path

import anyio
import click

from tarry.cli.connect import connect_once
from tarry.cli.options import config_option
from tarry.config.load import load
from tarry.config.settings import Settings
from tarry.mqtt import LinkError
from tarry.tasks import race
from tarry.text import printable_json

RETRY = 0.5  # seconds


@click.command()
@config_option()
@click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after N commands.")
def watch(file: Path | None, count: int | None) -> None:
    """Print each command as it is published.

    Commands go to standard output, one line of JSON each, and rejections to standard error.
    It waits for a broker that is down, and misses what is published meanwhile. Ctrl-C ends it.
    """
    with suppress(KeyboardInterrupt):
        anyio.run(_watch, load(file), count)


async def _watch(settings: Settings, count: int | None) -> None:
    filters = sorted({it.publish.filter for it in settings.streams.values() if it.publish})
    rejected = settings.mqtt.topic("rejected")
    printed, enough = 0, anyio.Event()

    def show(topic: str, payload: bytes, _retained: bool, _ticket: int) -> None:
        nonlocal printed
        line = printable_json(payload.decode(errors="replace"))
        if topic == rejected:
            click.echo(f"rejected: {line}", err=True)
        elif not enough.is_set():
            if sys.stdout.isatty():
                click.secho(printable_json(topic), bold=True)
            click.echo(line)
            printed += 1
            if printed == count:
                enough.set()

    problem = None
    while not enough.is_set():
        try:
            async with connect_once(settings, show) as connection:
                await connection.subscribe([*filters, rejected])
                problem = None
                click.echo(f"Watching {', '.join(filters)} on {settings.mqtt.url}", err=True)
                await race(connection.closed, enough.wait)
        except LinkError as error:
            if str(error) != problem:
                click.echo(f"tarry: {error}; trying again", err=True)
            problem = str(error)
            await anyio.sleep(RETRY)

"""`tarry watch`: prints commands as they are published."""

import sys
from contextlib import suppress
from pathlib import Path

import anyio
import click
import msgspec

from tarry.cli.connect import RECONNECT_DELAY, connect_once
from tarry.cli.options import config_option
from tarry.config.load import load
from tarry.config.settings import Settings
from tarry.config.stream.destination import Publish
from tarry.errors import TarryError
from tarry.mqtt import LinkError
from tarry.tasks import race
from tarry.text import clipped, printable_json


@click.command()
@config_option()
@click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after N commands.")
def watch(file: Path | None, count: int | None) -> None:
    """Print each command as it is published.

    Commands go to standard output, one line of JSON each, and rejections to standard error.
    If the broker goes down, watch reconnects, but misses the commands published meanwhile.
    Press Ctrl-C to stop.

    Commands for a program or a URL do not go through the broker. `tarry run -v` logs them.
    """
    settings = load(file)
    unseen = [
        name for name, it in settings.streams.items() if not isinstance(it.destination, Publish)
    ]
    if unseen:
        notice = (
            f"the commands of {clipped(', '.join(unseen), 200)} go to a program or a URL, "
            "and not through the broker; `tarry run -v` logs them"
        )
        if count and len(unseen) == len(settings.streams):
            raise TarryError(f"there is nothing to count: {notice}")
        click.echo(f"tarry: {notice}", err=True)
    with suppress(KeyboardInterrupt):
        anyio.run(_watch, settings, count)


async def _watch(settings: Settings, count: int | None) -> None:
    destinations = [stream.destination for stream in settings.streams.values()]
    filters = sorted({it.topic.filter for it in destinations if isinstance(it, Publish)})
    rejected = settings.mqtt.topic("rejected")
    printed = 0
    enough = anyio.Event()

    def show(topic: str, payload: bytes, retained: bool, _ticket: int) -> None:
        nonlocal printed
        if retained:  # It was published before watch started.
            return
        line = _as_json(payload)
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
                watched = ", ".join(filters or [rejected])
                click.echo(f"Watching {watched} on {settings.mqtt.url}", err=True)
                await race(connection.closed, enough.wait)
        except LinkError as error:
            if str(error) != problem:
                click.echo(f"tarry: {error}; trying again", err=True)
            problem = str(error)
            await anyio.sleep(RECONNECT_DELAY)


def _as_json(payload: bytes) -> str:
    """The payload as one line of JSON. Plain text becomes a string, to keep its line breaks."""
    text = payload.decode(errors="replace")
    try:
        msgspec.json.decode(text, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        text = msgspec.json.encode(text).decode()
    return printable_json(text)

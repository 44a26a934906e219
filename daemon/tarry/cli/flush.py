"""`tarry flush`: an order to serve open batches now."""

from pathlib import Path

import click

from tarry.cli.connect import ask
from tarry.cli.options import config_option
from tarry.config.access import load_broker_access
from tarry.text import counted


@click.command()
@config_option()
@click.option("--stream", metavar="S", help="Flush only this stream.")
@click.option(
    "--key",
    "keys",
    metavar="NAME=VALUE",
    multiple=True,
    help="Flush only batches with this in their key. If the key has one part, VALUE is enough.",
)
def flush(file: Path | None, stream: str | None, keys: tuple[str, ...]) -> None:
    """Tell the running daemon to serve its open batches now.

    The order goes over MQTT, so it reaches every worker of a cluster. If a busy handler or a limit
    holds a batch back, the batch is served as soon as that allows.

    \b
      tarry flush -c tarry.toml --stream purge --key site=eu
    """
    replies = ask(load_broker_access(file), {"op": "flush", "stream": stream, "key": _key(keys)})
    batches, requests, queued = (
        sum(it.get(name, 0) for it in replies) for name in ("batches", "requests", "queued")
    )
    what = f"{counted(requests, 'request')} in {counted(batches, 'batch', 'batches')}"
    if queued:
        click.echo(f"Flushed {what}. A handler or a limit may hold them; see `tarry status`.")
    else:
        click.echo(f"Served {what}.")


def _key(written: tuple[str, ...]) -> str | dict[str, str] | None:
    if all("=" in part for part in written):
        return dict(part.split("=", 1) for part in written) or None
    if len(written) > 1:
        raise click.UsageError("with more than one --key, write each as NAME=VALUE")
    return written[0]

"""`tarry flush` and `tarry failed`, which send orders to the running daemon over MQTT."""

import sys
from pathlib import Path
from typing import Any

import click
import msgspec

from tarry.cli.connect import ask
from tarry.cli.options import config_option
from tarry.config.load import load_broker_access
from tarry.config.settings import BrokerAccess
from tarry.errors import TarryError
from tarry.text import counted, printable, printable_json

_COLUMNS = ("id", "stream", "key", "failed_at", "attempts", "cause")
_encode = msgspec.json.Encoder(decimal_format="number").encode


@click.command()
@config_option()
@click.option("--stream", metavar="NAME", help="Flush only this stream.")
@click.option(
    "--key",
    "keys",
    metavar="NAME=VALUE",
    multiple=True,
    help="Flush only the batches whose key has this value. If the key has one part, VALUE is "
    "enough. May be repeated.",
)
def flush(file: Path | None, stream: str | None, keys: tuple[str, ...]) -> None:
    """Tell the running daemon to serve its open batches now.

    The order goes over MQTT, so it reaches every worker of a cluster. A batch that is held by a
    busy handler, rate or cooldown is served as soon as it can start.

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


@click.command()
@config_option()
@click.option("--show", metavar="ID", help="Print a command and its handler's output.")
@click.option("--retry", metavar="ID|all", help="Send a command again, to its current destination.")
@click.option("--drop", metavar="ID|all", help="Delete a command permanently.")
def failed(file: Path | None, show: str | None, retry: str | None, drop: str | None) -> None:
    """List the commands that have failed, or act on them.

    This asks the running daemon over MQTT, so it reaches every worker of a cluster.

    \b
      tarry failed -c tarry.toml
      tarry failed -c tarry.toml --retry all
    """
    given = {"show": show, "retry": retry, "drop": drop}
    chosen = [(action, written) for action, written in given.items() if written is not None]
    if len(chosen) > 1:
        raise click.UsageError("give only one of --show, --retry and --drop")
    settings = load_broker_access(file)
    if not chosen:
        _list(settings)
        return
    [(action, written)] = chosen
    which = "all" if written.strip().lower() == "all" else written.strip().upper()
    if (action, which) == ("show", "all") or not which:
        raise click.UsageError(f"--{action} takes an id from `tarry failed`")
    replies = ask(settings, {"op": "failed", action: which})
    count = sum(reply["commands"] for reply in replies)
    if not count and which != "all":
        raise TarryError(printable(f"no failed command has the id {written}; see `tarry failed`"))
    if action == "show":
        _show(next(it for reply in replies for it in reply.get("failed", ())))
    elif action == "drop":
        click.echo(f"Dropped {counted(count, 'command')}.")
    else:
        click.echo(f"Retrying {counted(count, 'command')}.")
        if count and sys.stdout.isatty():
            click.echo("A retry starts at once, unless other commands or a limit hold it back.")


def _list(settings: BrokerAccess) -> None:
    found: dict[str, dict[str, Any]] = {}
    cursor: dict[str, str] = {}
    while True:
        replies = ask(settings, {"op": "failed", **cursor})
        found |= {it["id"]: it for reply in replies for it in reply["failed"]}
        ends = [reply["failed"][-1]["id"] for reply in replies if reply["more"]]
        if not ends:
            break
        cursor = {"after": min(ends)}
    if not found:
        click.echo("No command has failed.")
        return
    rows = [_COLUMNS, *(tuple(_cell(found[it], name) for name in _COLUMNS) for it in sorted(found))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def _cell(failure: dict[str, Any], name: str) -> str:
    text = printable(str(failure[name])) or "-"
    return f"{text[:19]}Z" if name == "failed_at" else text


def _show(failure: dict[str, Any]) -> None:
    for name in _COLUMNS:
        click.echo(f"{name:<10} {_cell(failure, name)}")
    if failure["output"]:
        click.echo("\noutput")
        for line in failure["output"].splitlines():
            click.echo(f"  {printable(line.expandtabs())}")
    [command] = failure["command"].values()
    text = command if isinstance(command, str) else _encode(command).decode()
    size = f"{failure['bytes']:,} bytes"
    if isinstance(command, str) and len(command.encode()) < failure["bytes"]:
        size += ", of which this is the start"
    click.echo(f"\ncommand ({size})")
    click.echo(printable_json(text))

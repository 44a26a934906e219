"""`tarry flush`: an order to serve open batches now."""

import json
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

import anyio
import click

from tarry.cli.connect import connect_once
from tarry.cli.options import config_option
from tarry.config.load import load
from tarry.config.settings import Settings
from tarry.errors import TarryError
from tarry.tasks import race
from tarry.text import counted, printable

PATIENCE = 10.0  # seconds; long enough for a shard to find a new owner


@click.command()
@config_option()
@click.option("--stream", metavar="S", help="Only this stream.")
@click.option(
    "--key",
    "keys",
    metavar="NAME=VALUE",
    multiple=True,
    help="Only batches with this in their key. Where the key has one part, VALUE is enough.",
)
def flush(file: Path | None, stream: str | None, keys: tuple[str, ...]) -> None:
    """Have the running daemon serve its open batches now.

    The order goes over MQTT, so it reaches every worker of a cluster.

    \b
      tarry flush -c tarry.toml --stream purge --key site=eu
    """
    order = {"op": "flush", "transaction": secrets.token_hex(8), "stream": stream}
    replies = anyio.run(_ask, load(file), {**order, "key": _key(keys)})
    for reply in replies:
        if "error" in reply:
            raise TarryError(printable(str(reply["error"])))
    batches, requests = (sum(it.get(name, 0) for it in replies) for name in ("batches", "requests"))
    click.echo(f"Served {counted(requests, 'request')} in {counted(batches, 'batch', 'batches')}.")


def _key(written: tuple[str, ...]) -> str | dict[str, str] | None:
    if all("=" in part for part in written):
        return dict(part.split("=", 1) for part in written) or None
    if len(written) > 1:
        raise click.UsageError("with more than one --key, write each as NAME=VALUE")
    return written[0]


async def _ask(settings: Settings, order: dict[str, Any]) -> list[dict[str, Any]]:
    replies: dict[str | None, dict[str, Any]] = {}  # by shard, as one may come twice
    complete = anyio.Event()

    def gather(_topic: str, payload: bytes, _retained: bool, _ticket: int) -> None:
        with suppress(ValueError, KeyError, TypeError, RecursionError):  # someone else's message
            reply = json.loads(payload)
            if reply["transaction"] == order["transaction"]:
                replies[reply.get("shard")] = reply
                if len(replies) >= reply.get("shards", 1):
                    complete.set()

    async with connect_once(settings, gather) as connection:
        await connection.subscribe([settings.mqtt.topic("reply")])
        await connection.publish(settings.mqtt.topic("control"), json.dumps(order).encode())
        with anyio.move_on_after(PATIENCE):
            await race(connection.closed, complete.wait)
    if not complete.is_set():
        who = f"only {', '.join(map(str, replies))}" if replies else "no daemon"
        raise TarryError(
            printable(
                f"{who} answered on {settings.mqtt.topic('reply')} in {PATIENCE:g} s. "
                "If the broker holds a session for the daemon, the order waits there"
            )
        )
    return list(replies.values())

"""`tarry status`: what a running daemon is doing."""

import json
import sys
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any

import click

from tarry.cli.options import config_option
from tarry.config.access import load_http
from tarry.config.settings import Address
from tarry.errors import TarryError
from tarry.text import counted, printable

PATIENCE = 5.0  # seconds
ANSWER_BYTES = 16 * 2**20

_COUNTS = ("open_batches", "pending", "accepted", "rejected", "batches")
_COSTS = ("cost", "optimum", "unbatched")
_WORK = ("held", "outbox", "in_flight", "retrying")
_ENDS = ("done", "retried", "failed")


@click.command()
@config_option()
@click.option("--json", "as_json", is_flag=True, help="Print /api/status as it is.")
def status(file: Path | None, as_json: bool) -> None:
    """Show what the running daemon is doing.

    It asks the daemon at the config's http.listen. Counts and costs are since that process
    started. The exit status is 1 unless it is ready.
    """
    address = load_http(file)
    if address is None:
        raise TarryError('http.listen is "off", so there is nowhere to ask')
    try:
        answer = _fetch(address.local)
        lines = [json.dumps(answer, indent=2)] if as_json else map(printable, _report(answer))
        ready = answer["ready"]
    except (HTTPException, ValueError, LookupError, TypeError):
        raise TarryError(f"what answers at {address.local} is not Tarry; see http.listen") from None
    except OSError as error:
        raise TarryError(
            f"no daemon answers at {address.local}: {error.strerror or error}. "
            "Start `tarry run`, or give its config with -c"
        ) from None
    click.echo("\n".join(lines))
    sys.exit(0 if ready else 1)


def _fetch(address: Address) -> Any:
    with closing(HTTPConnection(*address, timeout=PATIENCE)) as connection:
        connection.request("GET", "/api/status")
        return json.loads(connection.getresponse().read(ANSWER_BYTES))


def _report(answer: dict[str, Any]) -> list[str]:
    state = "ready" if answer["ready"] else f"not ready: {answer['problem']}"
    link = "connected" if answer["mqtt"]["connected"] else "not connected"
    rows = [["stream", "policy", *(name.replace("_", " ") for name in (*_COUNTS, *_COSTS))]]
    for name, stream in answer["streams"].items():
        counts = (f"{stream[count]:,}" for count in _COUNTS)
        rows.append([name, stream["policy"], *counts, *(f"{stream[c]:,.1f}s" for c in _COSTS)])
    lines = [
        f"Tarry {answer['version']} is {state}",
        f"broker  {answer['mqtt']['url']}, {link}",
        f"outbox  {answer['outbox']:,}",
        *_alarms(answer),
        "",
        *_table(rows),
        *_work(answer["streams"]),
        *_costs(answer["streams"]),
    ]
    if answer["shards"]:
        owners = [
            [it["shard"], (it["worker"] or "none") + " (this one)" * it["mine"]]
            for it in answer["shards"]
        ]
        lines += ["", *_table([["shard", "worker"], *owners])]
    return lines


def _alarms(answer: dict[str, Any]) -> Iterator[str]:
    """What is wrong although the daemon is ready. An older daemon's answer lacks these keys."""
    if answer.get("reload_failed"):
        yield "reload  FAILED, so the old config still runs; `tarry check` says why"
    if failed := answer.get("failed"):
        yield f"failed  {failed:,}; see `tarry failed`"
    for name, stream in answer["streams"].items():
        if unheard := stream.get("deliveries", {}).get("unheard"):
            yield f"unheard {unheard:,} of {name}: nobody subscribed to its commands"


def _work(streams: dict[str, Any]) -> list[str]:
    rows = [
        [name, *(f"{n:,}" for n in (*(stream[it] for it in _WORK), *_ended(stream)))]
        for name, stream in streams.items()
        if stream.get("handler") or stream.get("held")
    ]
    names = ["stream", *(name.replace("_", " ") for name in _WORK), *_ENDS]
    return ["", *_table([names, *rows], names=1)] if rows else []


def _ended(stream: dict[str, Any]) -> list[int]:
    return [stream["deliveries"][outcome] for outcome in _ENDS]


def _costs(streams: dict[str, Any]) -> Iterator[str]:
    """The measured costs as lines of a config, beside those in use."""
    for name, stream in streams.items():
        if (costs := stream.get("costs")) and costs["commands"]:
            yield ""
            yield f"# {name}, as measured over {counted(costs['commands'], 'command')}"
            for key, measured in costs["measured"].items():
                line = f"cost.{key} = {json.dumps(measured)}"
                used = costs["in_use"][key]
                yield line if used == measured else f"{line:<40}  # in use: {json.dumps(used)}"


def _table(rows: list[list[str]], names: int = 2) -> list[str]:
    """Some columns of names, then any number of figures."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "  ".join(
        f"{{:{'<' if at < names else '>'}{width}}}" for at, width in enumerate(widths)
    )
    return [layout.format(*row).rstrip() for row in rows]

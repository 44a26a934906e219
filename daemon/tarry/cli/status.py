"""`tarry status`: shows the state of a running daemon."""

import json
import sys
import textwrap
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any

import click

from tarry.cli.options import config_option
from tarry.config.load import load_http
from tarry.config.settings import Address
from tarry.core.durations import SECOND
from tarry.errors import TarryError
from tarry.text import approximately, counted, printable

PATIENCE = 5.0  # seconds
ANSWER_BYTES = 16 * 2**20

_WIDTH = 88
_COUNTS = ("open_batches", "pending", "accepted", "rejected")
_COSTS = ("cost", "optimum", "unbatched")
_WORK = ("held", "outbox", "in_flight", "retrying")
_ENDS = ("done", "retried", "failed")
_SKIPS = {"filtered": "for which `when` was false", "duplicate": "with a repeated id"}

_OUTCOME_TERMS = (
    "These figures begin when Tarry starts. A run serves one batch, and counts even if it is not "
    "done yet. Runs saved compares with one run for each request. Request to done is the mean time "
    "until the work was finished"
)
_COST_TERMS = (
    "Cost adds up each batch's work and its longest wait. The optimum is the lowest cost for "
    "someone who knew every arrival in advance. Unbatched is the cost of one run for each request. "
    "Both of those assume that no batch is ever held. All three use the cost that was in use at "
    "the time, which for a learned cost is a guess until the first run has been measured."
)
_WORK_TERMS = (
    "Held batches are due but cannot start yet. Commands wait in the outbox, and are then in "
    "flight until they are done or have failed. The last three columns are totals since Tarry "
    "started, and retried counts only automatic retries. `tarry failed` lists the failed commands "
    "that still need attention."
)
_MEASURED_TERMS = (
    "These lines are for information, and you need not copy them into the config. Where a line "
    'says "in use", Tarry is deciding with that figure instead of the latest measurement.'
)


@click.command()
@config_option()
@click.option("--json", "as_json", is_flag=True, help="Print the status as JSON.")
def status(file: Path | None, as_json: bool) -> None:
    """Show what the running daemon is doing.

    For each stream it shows the runs saved, the time from request to done, and why the oldest
    batch is waiting. The figures cover the time since the daemon started.

    It asks the daemon at the config's http.listen, and exits with 1 unless the daemon is ready.
    """
    address = load_http(file)
    if address is None:
        raise TarryError('http.listen is "off", so there is nowhere to ask')
    try:
        answer = _fetch(address.local)
        lines = [json.dumps(answer, indent=2)] if as_json else map(printable, _report(answer))
        ready = answer["ready"]
    except (HTTPException, ValueError, LookupError, TypeError):
        raise TarryError(f"the server at {address.local} is not Tarry; see http.listen") from None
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
    streams = answer["streams"]
    lines = [
        f"Tarry {answer['version']} is {state}",
        f"broker  {answer['mqtt']['url']}, {link}",
        f"outbox  {answer['outbox']:,}",
        *_alarms(answer),
        *_outcomes(streams),
        *_reasons(streams),
        *_hints(streams),
        *_work(streams),
        *_counts(streams),
        *_skipped(streams),
        *_measured_costs(streams),
    ]
    if answer["shards"]:
        owners = [[it["shard"], _owner(it)] for it in answer["shards"]]
        lines += ["", *_table([["shard", "worker"], *owners])]
    return lines


def _owner(shard: dict[str, Any]) -> str:
    name = shard["worker"] or "none"
    return f"{name} (this one)" if shard["mine"] else name


def _alarms(answer: dict[str, Any]) -> Iterator[str]:
    """Problems that do not affect readiness. An older daemon's answer lacks these keys."""
    if answer.get("reload_failed"):
        yield "reload  FAILED, so the old config still runs; `tarry check` says why"
    if answer.get("failed"):
        yield f"failed  {answer['failed']:,}; see `tarry failed`"
    for name, stream in answer["streams"].items():
        if stream.get("brake"):
            text = f"{name}: {stream['brake']}"
            yield from textwrap.wrap(
                text, _WIDTH, initial_indent="brake   ", subsequent_indent=" " * 8
            )
        elif stream.get("retrying"):
            commands = counted(stream["retrying"], "command")
            cause = f", most recently: {stream['retry_cause']}" if stream.get("retry_cause") else ""
            yield f"retry   {commands} of {name} had a temporary failure{cause}"
        unheard = stream.get("deliveries", {}).get("unheard")
        if unheard:
            yield f"unheard {unheard:,} of {name}: nobody subscribed to its commands"


def _outcomes(streams: dict[str, Any]) -> list[str]:
    """The runs saved and the time to done. An older daemon does not report them."""
    rows = []
    for name, stream in streams.items():
        if "runs_saved" not in stream:
            return []
        runs = stream["batches"]
        saved = stream["runs_saved"]
        seconds = stream["time_to_done"]
        share = f" ({100 * saved // (runs + saved)}%)" if saved else ""
        time = "-" if seconds is None else approximately(seconds * SECOND)
        rows.append([name, f"{saved:,}{share}", time, f"{runs + saved:,}", f"{runs:,}"])
    headings = ["stream", "runs saved", "request to done", "requests served", "runs"]
    terms = f"{_OUTCOME_TERMS}."
    if not all(stream["handler"] for stream in streams.values()):
        terms = f"{_OUTCOME_TERMS} or, in a stream that only publishes, until the command."
    return ["", *_table([headings, *rows], names=1), *_note(terms)]


def _reasons(streams: dict[str, Any]) -> list[str]:
    lines = []
    for name, stream in streams.items():
        if not stream.get("why"):
            continue
        if stream["open_batches"] > 1:
            subject = f"the oldest of {stream['open_batches']:,} open batches is"
        elif stream["open_batches"]:
            subject = f"a batch of {counted(stream['pending'], 'request')} is"
        else:
            subject = "no batch is open; the last one"
        lines.append(f"{name}: {subject} {stream['why']}")
    return ["", *lines] if lines else []


def _hints(streams: dict[str, Any]) -> Iterator[str]:
    for name, stream in streams.items():
        hint = stream.get("hint")
        if hint:
            yield ""
            yield from textwrap.wrap(f"{name}: {hint['text']}", _WIDTH)
            yield from (f"    {line}" for line in hint["lines"])


def _counts(streams: dict[str, Any]) -> list[str]:
    rows = [["stream", "policy", *(name.replace("_", " ") for name in (*_COUNTS, *_COSTS))]]
    for name, stream in streams.items():
        counts = (f"{stream[count]:,}" for count in _COUNTS)
        rows.append([name, stream["policy"], *counts, *(f"{stream[c]:,.1f}s" for c in _COSTS)])
    return ["", *_table(rows), *_note(_COST_TERMS)]


def _skipped(streams: dict[str, Any]) -> list[str]:
    """The messages that were neither accepted nor rejected."""
    lines = []
    for name, stream in streams.items():
        for outcome, cause in _SKIPS.items():
            if stream.get(outcome):
                lines.append(f"{name}: skipped {counted(stream[outcome], 'message')} {cause}")
    return ["", *lines] if lines else []


def _work(streams: dict[str, Any]) -> list[str]:
    rows = [
        [name, *(f"{n:,}" for n in (*(stream[it] for it in _WORK), *_ended(stream)))]
        for name, stream in streams.items()
        if stream.get("handler") or stream.get("held") or stream.get("retrying")
    ]
    names = ["stream", *(name.replace("_", " ") for name in _WORK), *_ENDS]
    return ["", *_table([names, *rows], names=1), *_note(_WORK_TERMS)] if rows else []


def _ended(stream: dict[str, Any]) -> list[int]:
    return [stream["deliveries"][outcome] for outcome in _ENDS]


def _measured_costs(streams: dict[str, Any]) -> list[str]:
    """The measured costs as lines of a config, beside those in use."""
    lines = []
    for name, stream in streams.items():
        costs = stream.get("costs")
        if not (costs and costs["commands"]):
            continue
        lines += ["", f"# {name}, as measured over {counted(costs['commands'], 'command')}"]
        for key, measured in costs["measured"].items():
            line = f"cost.{key} = {json.dumps(measured)}"
            used = costs["in_use"][key]
            if used != measured:
                line = f"{line:<40}  # in use: {json.dumps(used)}"
            lines.append(line)
    if lines:
        lines += textwrap.wrap(_MEASURED_TERMS, _WIDTH, initial_indent="# ", subsequent_indent="# ")
    return lines


def _note(text: str) -> list[str]:
    """An explanation of the table above it."""
    return textwrap.wrap(text, _WIDTH, initial_indent="  ", subsequent_indent="  ")


def _table(rows: list[list[str]], names: int = 2) -> list[str]:
    """Align a table. The first `names` columns go to the left, and the figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "  ".join(
        f"{{:{'<' if at < names else '>'}{width}}}" for at, width in enumerate(widths)
    )
    return [layout.format(*row).rstrip() for row in rows]

"""`tarry replay`: compares policies on a trace."""

import gc
import json
import os
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from tarry.cli.options import config_option, standard_input
from tarry.cli.progress import Bar, progress_bar
from tarry.config.load import load
from tarry.config.settings import Stream
from tarry.errors import InputError, TarryError
from tarry.replay.report.output import as_json, as_text
from tarry.replay.report.page import report_page
from tarry.replay.simulate.compare import Comparison, Replay
from tarry.replay.simulate.play import Contender, parse_contender
from tarry.text import printable
from tarry.traces.times import UNITS
from tarry.traces.trace import Hints, Trace, read_trace


def _policies(_context: object, _option: object, written: tuple[str, ...]) -> list[Contender]:
    try:
        return list(map(parse_contender, written))
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command()
@click.argument("source", metavar="TRACE")
@config_option()
@click.option("--stream", metavar="NAME", help="The stream to replay, if several fit the trace.")
@click.option(
    "--policy",
    "policies",
    metavar="POLICY",
    multiple=True,
    callback=_policies,
    help="Run only this policy, such as adaptive or window:2s, or the baseline balance or "
    "max-balance. May be repeated.",
)
@click.option("--json", "in_json", is_flag=True, help="Print JSON, with times in seconds.")
@click.option("--schedule", is_flag=True, help="List each policy's batches too.")
@click.option(
    "--report",
    type=click.Path(path_type=Path, dir_okay=False, readable=False),
    metavar="FILE.html",
    help="Also write a report with charts.",
)
@click.option(
    "--time-column",
    "time_columns",
    metavar="NAME",
    multiple=True,
    help="The column of times: a name, a path such as meta.time, or a number. "
    "Repeat it to join a date and a time of day.",
)
@click.option(
    "--location-column",
    "location_columns",
    metavar="NAME",
    multiple=True,
    help="The column of locations. Repeat it to build a path.",
)
@click.option("--time-unit", type=click.Choice(list(UNITS)), help="The unit of numeric times.")
@click.option(
    "--time-format", metavar="FORMAT", help='The format of dates, such as "%d/%m/%Y %H:%M".'
)
@click.option(
    "--time-zone",
    metavar="NAME",
    help="The zone of times that have no offset, such as Europe/Berlin.",
)
@click.option("--encoding", metavar="NAME", help="The trace's encoding, such as cp1251.")
@click.option("--skip-bad-rows", is_flag=True, help="Report bad rows, and go on without them.")
def replay(
    source: str,
    file: Path | None,
    policies: list[Contender],
    in_json: bool,
    schedule: bool,
    report: Path | None,
    **hints: Any,
) -> None:
    """Compare policies on a trace of past requests.

    For each policy it shows the runs saved and the time from request to done, and then the cost
    beside the best possible schedule.

    TRACE is CSV, TSV, JSON, a mosquitto_sub capture, an access log, syslog or a database's export,
    gzipped or not, or - for standard input. Each row has a time. It may also have a location
    and a key, or a topic and a payload.

    Without --policy it compares the stream's policy, Tarry's other policies, serving at once, and
    the window and the debounce that suit this trace best.
    """
    if hints["time_unit"] and hints["time_format"]:
        raise click.UsageError("--time-unit is for numbers and --time-format for dates; give one")
    streams = load(file).streams
    if report:
        _check_report(report, Path(source), file)
    gc.set_threshold(50_000, 20, 100)  # Frequent collections would each walk the whole trace.
    with progress_bar() as bar:
        trace = _read(source, streams, Hints(**hints), bar)
        runs = Replay(trace, scheduled=schedule, meter=bar.begin)
        comparison = runs.compare(policies)
        page = _page(runs, comparison, source, bar) if report else ""
    if in_json:
        click.echo(json.dumps(as_json(comparison, scheduled=schedule)))
    else:
        click.echo("\n".join(as_text(comparison)))
    if report:
        try:
            report.write_text(page, "utf-8")
        except OSError as error:
            raise TarryError(f"cannot write {printable(str(report))}: {error.strerror}") from None


def _read(source: str, streams: Mapping[str, Stream], hints: Hints, bar: Bar) -> Trace:
    name = _name(source)
    try:
        opened = nullcontext(standard_input()) if source == "-" else Path(source).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot read {printable(source)}: {error.strerror}") from None
    with opened as file:
        size = None if source == "-" else os.fstat(file.fileno()).st_size or None
        return read_trace(bar.reading(file, size), name, streams, hints, bar.say)


def _page(runs: Replay, comparison: Comparison, source: str, bar: Bar) -> str:
    curve = runs.curve()
    bar.begin("the report", None)
    return report_page(comparison, curve, _name(source))


def _name(source: str) -> str:
    return "standard input" if source == "-" else Path(source).name


def _check_report(report: Path, *inputs: Path | None) -> None:
    """Check that the report can be written before starting a replay, which may take long."""
    name = printable(str(report))
    if report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report {name}: the name must end in .html")
    if not os.access(report.parent, os.W_OK):
        raise InputError(f"--report {name}: its folder does not exist, or cannot be written")
    if os.path.realpath(report) in [os.path.realpath(it) for it in inputs if it]:
        raise InputError(f"--report {name}: that is one of the inputs")

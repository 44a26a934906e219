"""The demo's output. A terminal keeps the score at the bottom, and a pipe gets it every 10 s."""

import os
import shlex
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from itertools import count
from pathlib import Path
from time import strftime
from typing import Any

import anyio
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from tarry.config.stream.destination import Run
from tarry.core.durations import SECOND
from tarry.monitor.explain import explain_served
from tarry.monitor.status import mean_time_to_done
from tarry.monitor.totals import StreamTotals
from tarry.runtime.daemon import Daemon
from tarry.text import approximately, counted, printable

_COLOURS = {"site": "green", "purge": "blue", "robot": "magenta", "rebuild": "cyan"}
_NAMES = 34  # columns for the names in a service
_TICK = 0.25  # seconds
_TICKS_TO_A_SCORE = 40
_TERMS = (
    "Saved compares with one run for each request. To done is the mean time from a",
    "request until its work was done, or its command was sent if nothing reports back.",
    "A cost is the time spent working plus the time spent waiting. The optimum is the",
    "lowest cost for someone who knew every arrival in advance.",
)


class _Console(Console):
    """The terminal that the demo prints on."""

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # Otherwise rich would exit at once, with the daemon still running.


class Screen:
    """The demo's output: each command, and the running score."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._console = console = _Console(highlight=False, markup=False, emoji=False)
        self._live = Live(console=console, auto_refresh=False, transient=True)
        self._gone = False  # Whether the reader has gone, as after `tarry demo | head`.
        self._runs_shown: set[str | None] = set()  # command ids
        http = daemon.settings.http
        self._page = Text(f"http://{http.local}/" if http else "off", "bold underline")

    @contextmanager
    def showing(self) -> Iterator[None]:
        send = [*_program(), "send", "-c", str(self._daemon.settings.file)]
        self._print(
            Text(
                "Simulated devices are sending requests over MQTT. Tarry keeps each batch open as"
            ),
            Text("long as waiting pays, then serves it with one run. Ctrl-C stops the demo."),
            Text(),
            Text.assemble("Watch it live:  ", self._page),
            Text.assemble("Send your own:  ", shlex.join(send), " sites/mine/changed/blog/hello"),
            Text(),
            Text("time      stream   key     requests  waited  one run serves", "dim"),
        )
        with self._live if self._console.is_interactive else nullcontext():
            yield

    async def keep_score(self) -> None:
        """Update the score until nobody reads the output."""
        for tick in count(1):
            await anyio.sleep(_TICK)
            if self._gone:
                return
            self._show_runs()
            if self._live.is_started:
                with self._writing():
                    page = Text.assemble("Watch it live: ", self._page)
                    self._live.update(Group(Text(), self._table(), Text(), page), refresh=True)
            elif tick % _TICKS_TO_A_SCORE == 0:
                self._print(Text(f"{strftime('%X')}  so far   {_verdict(self._totals())}"))

    def command(self, command: Mapping[str, Any]) -> None:
        key = "/".join(command["key"].values())
        self._line(
            command["stream"],
            _figures(key, command["count"], command["cost"]["wait"]),
            printable(_service(command["service"])),
            (printable(_remark(command)), "yellow"),
        )

    def rejection(self, notice: Mapping[str, Any]) -> None:
        cause = printable(f"{notice['topic']}: {notice['reason']}")
        self._line(
            notice["stream"], ("rejected (a bad call, sent on purpose) ", "red"), (cause, "dim")
        )

    def summary(self) -> None:
        if not any(totals.reasons for totals in self._totals()):
            self._print(Text("\nStopped before the first batch was due."))
            return
        self._print(Text(), self._table(), Text(), Text(_verdict(self._totals()), "bold"))
        self._print(
            *(Text(line, "dim") for line in _TERMS),
            Text(f"\nNext: `{shlex.join(_program())} init` writes a config of your own."),
        )

    def _show_runs(self) -> None:
        """Print the new commands of streams that run a program. Those are not published."""
        shown = set()
        for name, stream in self._daemon.settings.streams.items():
            if not isinstance(stream.destination, Run):
                continue
            for command_id, batch in self._daemon.totals.of(name).recent.items():
                shown.add(command_id)
                if command_id not in self._runs_shown:
                    waited = (batch.served - batch.opened) / SECOND
                    why = f"  ({explain_served(stream, batch)})"
                    self._line(name, _figures("", batch.requests, waited), "a build", (why, "dim"))
        self._runs_shown = shown

    def _totals(self) -> list[StreamTotals]:
        return [self._daemon.totals.of(name) for name in self._daemon.settings.streams]

    def _table(self) -> Table:
        table = Table("stream", box=None, pad_edge=False, header_style="dim")
        for heading in ("requests", "runs", "saved", "to done", "cost", "optimum", "no batching"):
            table.add_column(heading, justify="right")
        for name in self._daemon.settings.streams:
            table.add_row(Text(name, _COLOURS.get(name, "")), *_row([self._daemon.totals.of(name)]))
        table.add_row("all", *_row(self._totals()), style="bold")
        return table

    def _line(self, stream: str, *parts: str | tuple[str, str]) -> None:
        name = printable(f"{stream:<9}"), _COLOURS.get(stream, "")
        self._print(Text.assemble((strftime("%X  "), "dim"), name, *parts))

    def _print(self, *lines: RenderableType) -> None:
        with self._writing():
            for line in lines:
                self._console.print(line, soft_wrap=isinstance(line, Text))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            self._gone = True
            with Path(os.devnull).open("w") as nowhere:  # for whatever is still in the buffers
                os.dup2(nowhere.fileno(), sys.__stdout__.fileno() if sys.__stdout__ else 1)


def _figures(key: str, requests: int, waited: float) -> str:
    return printable(f"{key:<7} {requests:>8} {waited:>6.1f}s  ")


def _row(streams: Sequence[StreamTotals]) -> list[str]:
    """The cells of the score for these streams together."""
    requests = sum(it.batch_sizes.sum for it in streams)
    saved = sum(it.runs_saved for it in streams)
    time = mean_time_to_done(streams)
    costs = (
        sum(it.service + it.wait for it in streams),
        sum(it.optimum for it in streams),
        sum(it.unbatched for it in streams),
    )
    return [
        f"{requests:,}",
        f"{requests - saved:,}",
        f"{100 * saved // requests}%" if requests else "-",
        "-" if time is None else f"{time:.1f}s",
        *(f"{cost / SECOND:,.1f}s" for cost in costs),
    ]


def _verdict(streams: Sequence[StreamTotals]) -> str:
    time = mean_time_to_done(streams)
    if time is None:
        return "No request is done yet."
    saved = counted(sum(it.runs_saved for it in streams), "run")
    return f"Tarry saved {saved}. A request was done in {approximately(time * SECOND)} on average."


def _remark(command: Mapping[str, Any]) -> str:
    match command["reason"]:
        case "deadline":
            return ""
        case "busy":
            return f"  (held {command['cost']['held']:.1f}s, until the robot docked)"
    return f"  (forced: {command['reason']})"


def _service(service: Mapping[str, Any]) -> str:
    if "reach" in service:
        return f"a trip out to {service['reach']} m"
    names = service.get("targets") or service["resources"]
    shown = len(names)
    while shown > 1 and len(" ".join(names[:shown])) > _NAMES - 4:
        shown -= 1
    return " ".join(names[:shown]) + (f" +{len(names) - shown}" if shown < len(names) else "")


def _program() -> list[str]:
    """The command that runs this installation. After `make demo`, tarry is not on PATH."""
    if Path(sys.argv[0]).name != "tarry":
        return [sys.executable, "-m", "tarry"]
    found = shutil.which("tarry")
    return ["tarry" if found and Path(found).samefile(sys.argv[0]) else sys.argv[0]]

"""What the demo prints. On a terminal the score stays at the bottom; in a pipe it recurs."""

import os
import shlex
import shutil
import sys
from collections.abc import Iterator, Mapping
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

from tarry.monitor.status import status
from tarry.runtime.daemon import Daemon
from tarry.text import printable

_COLOURS = {"purge": "blue", "robot": "magenta", "rebuild": "cyan"}
_SUMS = ("accepted", "pending", "batches", "unbatched", "cost", "optimum")
_NAMES = 34  # columns for the names in a service
_TICK = 0.25  # seconds
_TICKS_TO_A_SCORE = 40


class _Console(Console):
    """The terminal that the demo prints on."""

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich would exit on the spot, with the daemon still running


class Screen:
    """The demo's output: each command, and the running score."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._console = console = _Console(highlight=False, markup=False, emoji=False)
        self._live = Live(console=console, auto_refresh=False, transient=True)
        self._gone = False  # the reader, as after `tarry demo | head`
        http = daemon.settings.http
        self._page = Text(f"http://{http.local}/" if http else "off", "bold underline")

    @contextmanager
    def showing(self) -> Iterator[None]:
        send = [*_program(), "send", "-c", str(self._daemon.settings.file)]
        self._print(
            Text(
                "Simulated devices are sending requests over MQTT. Tarry keeps each batch open as"
            ),
            Text("long as waiting pays, then publishes one command for it. Ctrl-C stops the demo."),
            Text(),
            Text.assemble("Watch it live:  ", self._page),
            Text.assemble("Send your own:  ", shlex.join(send), " sites/mine/changed/blog/hello"),
            Text(),
            Text("time      stream   key     requests  waited  one command serves", "dim"),
        )
        with self._live if self._console.is_interactive else nullcontext():
            yield

    async def keep_score(self) -> None:
        """Returns once nobody reads the output."""
        for tick in count(1):
            await anyio.sleep(_TICK)
            if self._gone:
                return
            if self._live.is_started:
                with self._writing():
                    page = Text.assemble("Watch it live: ", self._page)
                    self._live.update(Group(Text(), self._table(), Text(), page), refresh=True)
            elif tick % _TICKS_TO_A_SCORE == 0:
                self._print(Text(f"{strftime('%X')}  so far   {_verdict(self._rows()['all'])}"))

    def command(self, command: Mapping[str, Any]) -> None:
        key = "/".join(command["key"].values())
        self._line(
            command["stream"],
            printable(f"{key:<7} {command['count']:>8} {command['cost']['wait']:>6.1f}s  "),
            printable(_service(command["service"])),
            (printable(_remark(command)), "yellow"),
        )

    def rejection(self, notice: Mapping[str, Any]) -> None:
        cause = printable(f"{notice['topic']}: {notice['reason']}")
        self._line(notice["stream"], ("rejected ", "red"), (cause, "dim"))

    def summary(self) -> None:
        total = self._rows()["all"]
        if not total["batches"]:
            self._print(Text("\nStopped before the first batch was due."))
            return
        self._print(Text(), self._table(), Text(), Text(_verdict(total), "bold"))
        self._print(
            Text("A cost is the time spent serving plus the time spent waiting.", "dim"),
            Text("The optimum is the best schedule for someone who knew the future.", "dim"),
            Text(f"\nNext: `{shlex.join(_program())} init` writes a config of your own."),
        )

    def _rows(self) -> dict[str, dict[str, float]]:
        rows: dict[str, dict[str, float]] = status(self._daemon)["streams"]
        return {**rows, "all": {name: sum(row[name] for row in rows.values()) for name in _SUMS}}

    def _table(self) -> Table:
        table = Table("stream", box=None, pad_edge=False, header_style="dim")
        for heading in ("requests", "commands", "no batching", "Tarry", "optimum", "saved"):
            table.add_column(heading, justify="right")
        for name, row in self._rows().items():
            table.add_row(
                Text(name, _COLOURS.get(name, "")),
                f"{row['accepted'] - row['pending']:,}",
                f"{row['batches']:,}",
                *(f"{row[cost]:,.1f}s" for cost in ("unbatched", "cost", "optimum")),
                f"{1 - row['cost'] / row['unbatched']:.0%}" if row["unbatched"] else "-",
                style="bold" if name == "all" else None,
            )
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


def _verdict(total: Mapping[str, float]) -> str:
    if not total["optimum"]:
        return "no batch has been served"
    saved, ratio = 1 - total["cost"] / total["unbatched"], total["cost"] / total["optimum"]
    return (
        f"Tarry cost {abs(saved):.0%} {'more' if saved < 0 else 'less'} than no batching, "
        f"and {ratio:.2f} times the optimum."
    )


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
    """How to run this same installation again. After `make demo`, it is not on PATH."""
    if Path(sys.argv[0]).name != "tarry":
        return [sys.executable, "-m", "tarry"]
    found = shutil.which("tarry")
    return ["tarry" if found and Path(found).samefile(sys.argv[0]) else sys.argv[0]]

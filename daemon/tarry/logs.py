"""Logs: readable on a terminal, JSON lines anywhere else."""

import logging
import os
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Any

import click
import structlog
from structlog.typing import EventDict

from tarry.text import counted, printable

_COLOURS = {"warning": "yellow", "error": "red", "critical": "red"}
_SAID_BY_WHY = ("reason", "waited", "held", "due_in")  # A terminal needs only the sentence.


def configure_logs(level: int = logging.INFO) -> None:
    on_terminal = sys.stderr.isatty()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(
                "%H:%M:%S" if on_terminal else "iso", utc=not on_terminal
            ),
            structlog.processors.format_exc_info,
            _for_terminal if on_terminal else structlog.processors.JSONRenderer(),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _Stderr(),
    )


@dataclass(slots=True)
class _Allowance:
    """One stream's use of a throttle."""

    second: int = 0
    logged: int = 0  # Lines written in that second.
    skipped: int = 0  # Lines skipped since the last one that was written.


class Throttle:
    """A log call that writes at most `per_second` lines a second for each value of `stream`.

    The next line that is written says how many were skipped.
    """

    def __init__(self, log: Callable[..., object], per_second: int = 5) -> None:
        self._log = log
        self._per_second = per_second
        self._streams: defaultdict[object, _Allowance] = defaultdict(_Allowance)

    def is_spent(self, stream: str) -> bool:
        """Whether a line for this stream would be skipped now."""
        allowance = self._streams[stream]
        return allowance.logged >= self._per_second and allowance.second == int(monotonic())

    def __call__(self, event: str, **facts: object) -> None:
        allowance = self._streams[facts.get("stream")]
        second = int(monotonic())
        if second != allowance.second:
            allowance.second = second
            allowance.logged = 0
        if allowance.logged >= self._per_second:
            allowance.skipped += 1
            return
        if allowance.skipped:
            facts["skipped"] = allowance.skipped
        self._log(event, **facts)
        allowance.logged += 1
        allowance.skipped = 0


class _Stderr:
    """Writes to standard error and ignores errors, so a full disk cannot stop the daemon."""

    def msg(self, line: str) -> None:
        try:
            print(line, file=sys.stderr, flush=True)
        except OSError:
            return

    debug = info = warning = error = critical = msg


def _for_terminal(_logger: Any, _method: str, event: EventDict) -> str:
    """One line for a person: the time, the stream, a sentence, and then the details."""
    time = event.pop("timestamp")
    level = event.pop("level")
    stream = event.pop("stream", None)
    traceback = event.pop("exception", None)
    text = event.pop("event")
    if text == "output":
        text = f"| {event.pop('line')}"
        event.clear()
    elif text == "recovered":
        requests = counted(event.pop("pending"), "waiting request")
        commands = counted(event.pop("outbox"), "unfinished command")
        text = f"recovered {requests} and {commands} from the journal"
    elif "why" in event:
        why = event.pop("why")
        text = f"batch {why}" if text == "batch held" else f"{text}: {why}"
        for name in _SAID_BY_WHY:
            event.pop(name, None)
    if stream:
        text = f"[{stream}] {text}"
    if level in _COLOURS:
        text = f"{level}: {text}"
    details = " ".join(_detail(name, value) for name, value in event.items() if value != ())
    # Control characters are escaped, so that a topic cannot send commands to the terminal.
    line = " ".join(
        (
            click.style(time, dim=True),
            click.style(printable(text), fg=_COLOURS.get(level)),
            click.style(printable(f" {details}"), dim=True) if details else "",
        )
    ).rstrip()
    if os.environ.get("NO_COLOR"):
        line = click.unstyle(line)
    return f"{line}\n{traceback}" if traceback else line


def _detail(name: str, value: object) -> str:
    if isinstance(value, float):
        value = round(value, 3)
    elif name == "key" and isinstance(value, tuple):
        value = "/".join(value)
    is_one_word = isinstance(value, str) and value and " " not in value
    return f"{name}={value}" if is_one_word else f"{name}={value!r}"

"""Logs: readable on a terminal, JSON lines anywhere else."""

import logging
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Any

import structlog
from structlog.typing import EventDict, Processor

from tarry.text import printable


def configure_logs(level: int = logging.INFO) -> None:
    rendering: list[Processor]
    if sys.stderr.isatty():
        rendering = [
            structlog.processors.TimeStamper("%H:%M:%S", utc=False),
            _escape,
            # The fancy formatters show local variables, and a password may be among them.
            structlog.dev.ConsoleRenderer(
                sort_keys=False, exception_formatter=structlog.dev.plain_traceback
            ),
        ]
    else:
        rendering = [
            structlog.processors.TimeStamper("iso"),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer(),
        ]
    structlog.configure(
        processors=[structlog.processors.add_log_level, *rendering],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _Stderr(),
    )


@dataclass(slots=True)
class _Allowance:
    """One stream's use of a throttle."""

    second: int = 0
    logged: int = 0  # in that second
    skipped: int = 0  # since the last line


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


def _escape(_logger: Any, _method: str, event: EventDict) -> EventDict:
    """Escape control characters, so that a topic cannot send commands to the terminal."""
    return {k: printable(v) if isinstance(v, str) else v for k, v in event.items()}

"""Logs: readable on a terminal, JSON lines anywhere else."""

import logging
import sys
from collections.abc import Callable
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


class Throttle:
    """A log call that makes a few lines a second at most, and says how many it left out."""

    def __init__(self, log: Callable[..., object], per_second: int = 5) -> None:
        self._log = log
        self._per_second = per_second
        self._second = self._logged = self._skipped = 0

    def __call__(self, event: str, **facts: object) -> None:
        if (second := int(monotonic())) != self._second:
            self._second, self._logged = second, 0
        if self._logged >= self._per_second:
            self._skipped += 1
            return
        self._log(event, **facts, **({"skipped": self._skipped} if self._skipped else {}))
        self._logged, self._skipped = self._logged + 1, 0


class _Stderr:
    """A full disk or a closed pipe under the log must not stop the daemon."""

    def msg(self, line: str) -> None:
        try:
            print(line, file=sys.stderr, flush=True)
        except OSError:
            return

    debug = info = warning = error = critical = msg


def _escape(_logger: Any, _method: str, event: EventDict) -> EventDict:
    """A topic must not be able to drive the terminal."""
    return {k: printable(v) if isinstance(v, str) else v for k, v in event.items()}

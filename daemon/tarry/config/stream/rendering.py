"""The parts that `body` and `template` share: JSON with exact numbers, and a measure of work.

The engine reads no clock, so the time that rendering takes is counted in steps. A step is about one
simple operation. Counting also makes the result repeatable: a command that renders once renders
again on a busy machine, and after a restart.
"""

from collections.abc import Generator
from typing import TypeVar

import msgspec

from tarry.core.values import BadValueError

T = TypeVar("T")

# A calculation that can pause. It yields the number of steps that it took since it last paused.
Work = Generator[int, None, T]

SLICE_STEPS = 20_000  # Work pauses after about this many steps.

# A command may take this many steps, plus some more for each of its bytes.
_BASE_STEPS = 1_000_000
_STEPS_PER_BYTE = 24
_UNPAUSED_STEPS_PER_BYTE = 4
_MOST_UNPAUSED_STEPS = 20_000_000


class LimitError(BadValueError):
    """The result is too large, or making it takes too many steps."""


class TooLargeError(LimitError):
    """The result of a template is too large. It may fit with fewer requests."""


class WrongTypeError(BadValueError):
    """A value has a type that the template or the expression cannot use."""


class Meter:
    """The steps that the rendering of one command may still take.

    Jinja cannot pause inside a macro, a filter or a block that captures its text. Nothing else runs
    during such a stretch, so one stretch has a lower limit than the whole rendering.
    """

    __slots__ = ("_left", "_room", "_stretch", "_stretch_limit", "limit")

    def __init__(self, command_bytes: int) -> None:
        self.limit = _BASE_STEPS + _STEPS_PER_BYTE * command_bytes
        unpaused = _BASE_STEPS + _UNPAUSED_STEPS_PER_BYTE * command_bytes
        self._stretch_limit = min(unpaused, _MOST_UNPAUSED_STEPS)
        self._left = self.limit  # As of the last pause.
        self._stretch = 0  # The steps since the last pause.
        self._room = self._stretch_limit  # The most that `_stretch` may reach.

    def spend(self, steps: int) -> None:
        """Count an operation's steps. If they would exceed a limit, refuse it before it starts."""
        if self._stretch + steps > self._room:
            limit = self.limit if self._room == self._left else self._stretch_limit
            raise LimitError(
                f"it takes more than {limit:,} steps; "
                "look for a nested loop, a recursive macro, or a huge range, width or repetition"
            )
        self._stretch += steps

    @property
    def should_pause(self) -> bool:
        return self._stretch >= SLICE_STEPS

    def pause(self) -> int:
        """End a stretch, and return its steps."""
        steps = self._stretch
        self._stretch = 0
        self._left -= steps
        self._room = min(self._left, self._stretch_limit)
        return steps


def finish(work: Work[T]) -> T:
    """Run a calculation to its end without pausing."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            result: T = end.value
            return result


class WrittenFloat(float):
    """A number that calculates as a float, and is sent on with the digits that it came with."""

    __slots__ = ("text",)
    text: str

    def __repr__(self) -> str:
        return self.text


WrittenFloat.__name__ = "float"  # JMESPath's functions recognize a type by its name.


def _read_float(text: str) -> float:
    plain = float(text)
    if repr(plain) == text:
        return plain
    number = WrittenFloat(text)
    number.text = text
    return number


decode_exactly = msgspec.json.Decoder(float_hook=_read_float).decode

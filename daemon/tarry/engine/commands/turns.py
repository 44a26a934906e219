"""Shares the engine's time among the streams that have commands to render.

A turn is one step of the pipeline. Each turn renders for about one slice, so that the daemon reads
messages and keeps deadlines however slow a template is. Most commands need far less than a slice,
and are rendered at once. The others wait here, in order within each stream, and the streams rotate.
"""

from collections import deque
from typing import TypeVar

from tarry.config.stream.rendering import SLICE_STEPS, Work

T = TypeVar("T")


class Turns:
    """The renderings that are not yet finished."""

    def __init__(self) -> None:
        self._waiting: dict[str, deque[Work[None]]] = {}  # By stream. The next to run is first.
        self._steps_left = SLICE_STEPS

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    def begin_turn(self) -> None:
        self._steps_left = SLICE_STEPS

    def try_now(self, work: Work[T]) -> T | None:
        """The result of `work`, or None if it does not finish in what is left of this turn."""
        try:
            while self._steps_left > 0:
                self._steps_left -= next(work)
        except StopIteration as end:
            result: T = end.value
            return result
        return None

    def add(self, stream: str, work: Work[None]) -> None:
        """Start `work` at once if nothing else is waiting, and otherwise when its turn comes."""
        was_idle = not self._waiting
        self._waiting.setdefault(stream, deque()).append(work)
        if was_idle:
            self.run()

    def run(self) -> list[str]:
        """Use the rest of this turn. Returns the names of the streams that made progress."""
        advanced = []
        while self._waiting and self._steps_left > 0:
            stream = next(iter(self._waiting))
            advanced.append(stream)
            line = self._waiting.pop(stream)
            while line and self._steps_left > 0:
                steps = next(line[0], None)
                if steps is None:
                    line.popleft()
                else:
                    self._steps_left -= steps
            if line:
                self._waiting[stream] = line
        return advanced

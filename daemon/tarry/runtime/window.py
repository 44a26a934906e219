"""Estimate the broker's window: how much it sends before it waits for acknowledgements.

Tarry delays commits, and therefore acknowledgements, to save disk writes. If the window fills in
the meantime, later requests wait at the broker and get late timestamps. No broker announces its
window, and a full window looks just like a pause in the traffic, so Tarry has to learn it.

The *mark* is the most that the broker has ever left unacknowledged. Well below the mark there is
room, and a commit can wait. Near the mark, Tarry *probes*: it delays the commit only while messages
keep arriving at the same pace. If they do, the mark rises. If they stop, Tarry commits at once
whenever it is near the mark, and probes less and less often.

A wrong estimate loses nothing. It costs either an extra commit or a late timestamp.
"""

from collections import Counter
from collections.abc import Iterable

from tarry.core.durations import SECOND

_MILLISECOND = SECOND // 1_000

# The share of the mark that counts as near it. The rest is for messages that are sent while our
# acknowledgement travels.
NEAR = 0.75
SHORTEST_PROBE = 2 * _MILLISECOND
LONGEST_PROBE = 250 * _MILLISECOND  # the longest that a probe can delay a timestamp
SUDDEN_SILENCE = 25 * _MILLISECOND
FEW = 8  # Fewer messages than this do not show a pace.
FIRST_BACKOFF, LAST_BACKOFF = 2, 128  # commits between two probes


class _Level:
    """One quantity that a broker may limit, such as unacknowledged messages or bytes."""

    def __init__(self, assumed: int) -> None:
        self.value = 0
        self.mark = assumed  # the most that the window is known to hold
        self._telling = max(assumed, FEW)
        self._since = 0  # the time of the last rise or acknowledgement
        self._pause = 0  # the longest interval between two rises
        # A value at which traffic stopped, and a deadline. If traffic resumes by then, the window
        # was full at that value.
        self._doubt: tuple[int, int] | None = None

    @property
    def near(self) -> bool:
        return self.value >= NEAR * self.mark

    def rise(self, value: int, now: int) -> bool:
        """Record a new value. Return True if it shows that the mark was too high."""
        if value <= self.value:
            return False
        if self.value <= self.mark < value:
            self._pause = 0  # Only the pace above the mark matters.
        if now - self._since < LONGEST_PROBE:
            self._pause = max(self._pause, now - self._since)
        self.value, self._since = value, now
        doubt, self._doubt = self._doubt, None
        if doubt is None or now > doubt[1]:
            return False
        self.mark = doubt[0]
        return True

    def silent_at(self) -> int | None:
        """The time at which, without a further rise, we should assume that the window is full."""
        if self.near:
            return self._since + min(SHORTEST_PROBE + 2 * self._pause, LONGEST_PROBE)
        # A mark can be too high: Mosquitto 2.0.11 overruns its window, but only with a backlog.
        if self.value >= self._telling:
            return self._since + SUDDEN_SILENCE + 4 * self._pause
        return None

    def is_silent(self, now: int) -> bool:
        silent_at = self.silent_at()
        return silent_at is not None and now >= silent_at

    def clear(self, began: int, now: int) -> None:
        if not self.near and self.is_silent(began):
            self._doubt = self.value, now + SUDDEN_SILENCE
        self.value, self._since, self._pause = 0, now, 0


class BrokerWindow:
    """Tracks one connection's unacknowledged messages, and says when to acknowledge them.

    It does no I/O and reads no clock.
    """

    def __init__(self) -> None:
        self._messages = _Level(1)
        self._bytes = _Level(4_096)
        self._busiest = _Level(10)  # the busiest stream; NATS limits each subscription
        self._levels = self._messages, self._bytes, self._busiest
        self._by_stream: Counter[str] = Counter()
        self._backoff = FIRST_BACKOFF
        self._until_probe = 0

    @property
    def room(self) -> int:
        """How many more messages the broker is known to send without an acknowledgement."""
        messages, busiest = self._messages, self._busiest
        return min(messages.mark - messages.value, busiest.mark - busiest.value)

    def unacknowledged(self, messages: int, size: int, now: int) -> None:
        """Record how many messages, and how many bytes in all, await an acknowledgement."""
        self._raise(self._messages, messages, now)
        self._raise(self._bytes, size, now)

    def routed(self, counts: Iterable[tuple[str, int]], now: int) -> None:
        """Record how many of the messages went to each stream."""
        most = 0
        for stream, count in counts:
            self._by_stream[stream] += count
            most = max(most, self._by_stream[stream])
        self._raise(self._busiest, min(most, self._messages.value), now)

    def due(self) -> int | None:
        """The time by which to acknowledge, or None if there is no hurry. 0 means at once."""
        due = None
        for level in self._levels:
            if self._until_probe and level.near:
                return 0
            if (silent_at := level.silent_at()) is not None and (due is None or silent_at < due):
                due = silent_at
        return due

    def acknowledged(self, began: int, now: int) -> None:
        """Record that everything was acknowledged, after a commit that started at `began`."""
        self._by_stream.clear()
        if not self._messages.value:
            return
        near = [level for level in self._levels if level.near]
        if self._until_probe:  # Do not raise a mark now: an overrun would undo what we learned.
            self._until_probe -= bool(near)
        elif any(level.value > level.mark for level in near):
            self._backoff = FIRST_BACKOFF
            for level in near:
                level.mark = max(level.mark, level.value)
        elif any(level.is_silent(began) for level in near):
            self._back_off()
        for level in self._levels:
            level.clear(began, now)

    def _raise(self, level: _Level, value: int, now: int) -> None:
        if level.rise(value, now) and not self._until_probe:
            self._back_off()

    def _back_off(self) -> None:
        self._until_probe = self._backoff
        self._backoff = min(4 * self._backoff, LAST_BACKOFF)

"""The broker's window: how much it sends before it waits for acknowledgements.

No broker announces it, and a full window looks just like a lull in the traffic. So it is learned.
Well below the most that the broker has ever left unacknowledged, there is room, and a commit can
wait. Near that mark Tarry *probes*: it waits only while messages keep their pace. Either they do,
and the mark rises, or they stop, and the next commits come at once. Probes then grow rare.

Nothing is lost by a wrong guess. One way it costs a commit, and the other way a late stamp.
"""

from collections import Counter
from collections.abc import Iterable

from tarry.core.durations import SECOND

_MILLISECOND = SECOND // 1_000

NEAR = 0.75  # of the mark. The rest is room for what the broker sends while an answer travels
SHORTEST_PROBE = 2 * _MILLISECOND
LONGEST_PROBE = 250 * _MILLISECOND  # the most that a probe can make a stamp late
SUDDEN_SILENCE = 25 * _MILLISECOND
FEW = 8  # messages, which have no pace to speak of
FIRST_BACKOFF, LAST_BACKOFF = 2, 128  # commits between two probes


class _Level:
    """One measure of what is unacknowledged, which some broker limits."""

    def __init__(self, assumed: int) -> None:
        self.value = 0
        self.mark = assumed  # what the window is known to hold
        self._telling = max(assumed, FEW)
        self._since = 0  # the last rise or acknowledgement
        self._pause = 0  # the longest between two rises
        self._doubt: tuple[int, int] | None = None  # a value, and until when a rise would blame it

    @property
    def near(self) -> bool:
        return self.value >= NEAR * self.mark

    def rise(self, value: int, now: int) -> bool:
        """Returns True if this shows that the window is smaller than the mark was."""
        if value <= self.value:
            return False
        if self.value <= self.mark < value:
            self._pause = 0  # the pace at the mark is the one that counts
        if now - self._since < LONGEST_PROBE:
            self._pause = max(self._pause, now - self._since)
        self.value, self._since = value, now
        doubt, self._doubt = self._doubt, None
        if doubt is None or now > doubt[1]:
            return False
        self.mark = doubt[0]
        return True

    def silent_at(self) -> int | None:
        """When it will have stood still for so long that the window may be full."""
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
    """What one connection has left unacknowledged, and how long that can go on.

    It does no I/O and reads no clock.
    """

    def __init__(self) -> None:
        self._messages = _Level(1)
        self._bytes = _Level(4_096)
        self._busiest = _Level(10)  # stream, since NATS has a window for each subscription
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
        """Say how many messages, of how many bytes in all, now wait for an acknowledgement."""
        self._raise(self._messages, messages, now)
        self._raise(self._bytes, size, now)

    def routed(self, counts: Iterable[tuple[str, int]], now: int) -> None:
        """Say how many of the messages each stream got."""
        most = 0
        for stream, count in counts:
            self._by_stream[stream] += count
            most = max(most, self._by_stream[stream])
        self._raise(self._busiest, min(most, self._messages.value), now)

    def due(self) -> int | None:
        """When the broker may be waiting for the acknowledgements. 0 is at once."""
        due = None
        for level in self._levels:
            if self._until_probe and level.near:
                return 0
            if (silent_at := level.silent_at()) is not None and (due is None or silent_at < due):
                due = silent_at
        return due

    def acknowledged(self, began: int, now: int) -> None:
        """Everything has been acknowledged, after a commit that `began` then."""
        self._by_stream.clear()
        if not self._messages.value:
            return
        near = [level for level in self._levels if level.near]
        if self._until_probe:  # no mark rises now, or an overrun would undo what was learned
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

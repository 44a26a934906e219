"""The journal's record of recent attempts, so that a restart resets no `rate` or `cooldown`."""

from collections import deque

from tarry.core.gate import Gate
from tarry.core.limits import COOLING_KEYS
from tarry.engine.inbound.router import Key
from tarry.engine.records import Attempted, ChangeBuffer


class RecentAttempts:
    """One stream's attempts that its gate still counts."""

    def __init__(self, stream: str, gate: Gate, changes: ChangeBuffer) -> None:
        self._stream = stream
        self._gate = gate
        self._changes = changes
        self._on_the_way: dict[int, tuple[int, Attempted]] = {}  # by the attempt's number
        self._reached: deque[tuple[int, int]] = deque()  # when, and the record's number

    def start(self, attempt: int, key: Key, started: int | None) -> None:
        limits = self._gate.limits
        if limits.rate or limits.cooldown:
            record = Attempted(self._stream, key, started, None)
            self._on_the_way[attempt] = self._changes.put(record), record

    def reach(self, now: int, attempt: int) -> None:
        self._gate.reached(now)
        if attempt in self._on_the_way:
            self._keep(*self._on_the_way.pop(attempt), now)
            self.forget(now)

    def restore(self, now: int, records: list[tuple[int, Attempted]]) -> None:
        """An attempt that was on its way may have arrived at any time until `now`."""
        for number, record in sorted(records, key=lambda it: it[1].reached or now):
            self._gate.restore_attempt(record.key, record.started, record.reached or now)
            self._keep(number, record, record.reached or now)

    def forget(self, now: int) -> None:
        limits, reached = self._gate.limits, self._reached
        span = max(limits.rate.period if limits.rate else 0, limits.cooldown)
        while reached and (reached[0][0] + span < now or len(reached) > COOLING_KEYS):
            self._changes.drop(reached.popleft()[1])

    def clear(self) -> None:
        while self._reached:
            self._changes.drop(self._reached.pop()[1])

    def _keep(self, number: int, record: Attempted, reached: int) -> None:
        if record.reached is None:
            record = Attempted(record.stream, record.key, record.started, reached)
            number = self._changes.replace(number, record)
        self._reached.append((reached, number))

"""The containers for unfinished commands.

`CommandQueue` holds one stream's commands that are waiting or in flight, and its recent attempts.
`FailedCommands` holds the list that `tarry failed` shows.
"""

from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator

from tarry.config.settings import Stream
from tarry.core.gate import COOLING_KEYS, Gate, StartLimits
from tarry.engine.commands.state import Command
from tarry.engine.inbound.router import Key
from tarry.engine.learning import work_digest
from tarry.engine.limits import FAILED_BYTES, FAILED_COMMANDS, WAITING_BYTES, WAITING_COMMANDS
from tarry.engine.records import Attempted, ChangeBuffer, CommandRecord

REMOVED = "its stream is no longer in the config"
MISFIT = "its key does not fit the present config"
# A change of the config never discards a request. So a command that fails for one of these causes
# is always kept, and does not count against the limits on failed commands.
CONFIG_CAUSES = (REMOVED, MISFIT)


class CommandQueue:
    """The containers for one stream's commands. `Lifecycle` moves commands between them.

    A queue outlasts changes of the config. `stream` is always the present one.
    """

    def __init__(self, stream: Stream, now: int, changes: ChangeBuffer) -> None:
        self.stream = stream
        self.work = work_digest(stream)
        self.gate = Gate(stream.start_limits, now)
        self.recent = RecentAttempts(stream.name, self.gate, changes)
        self.in_flight: dict[Key, Command] = {}  # From the first attempt until the end.
        # Commands in flight that have had a temporary failure.
        self.retrying: dict[Key, Command] = {}
        # Commands that wait for a report on the `done` topic, oldest first.
        self.awaiting: OrderedDict[Key, Command] = OrderedDict()
        self.waiting = 0
        self.full = False  # Whether so much is waiting that the stream must reject requests.
        self.last_cause = ""  # The cause of the latest temporary failure. It explains the brake.
        # This is called for each finished command whose duration is known.
        self.on_done: Callable[[CommandRecord, int], None] = lambda _record, _took: None
        self._waiting: dict[Key, list[Command]] = {}
        self._waiting_bytes = 0

    def reconfigure(self, stream: Stream, now: int) -> None:
        self.stream = stream
        self.work = work_digest(stream)
        if stream.start_limits != self.gate.limits:
            self.recent.change_limits(now, stream.start_limits)

    def append(self, command: Command) -> None:
        """Add a waiting command that already has a place in the gate."""
        self._waiting.setdefault(command.key, []).append(command)
        self._count(1, command.size)

    def enqueue_first(self, command: Command) -> list[Command]:
        """Add a waiting command ahead of its key's others, and return them all in order."""
        self.enqueue(command)
        line = self._waiting[command.key]
        line.insert(0, line.pop())
        return line

    def enqueue(self, command: Command) -> None:
        """Add a waiting command behind its key's other commands, but ahead of a held batch."""
        key = command.key
        held_batch = None
        if self.gate.waiting(key) > len(self._waiting.get(key, ())):
            held_batch = self.gate.withdraw(key)
        self.append(command)
        for since, opened in filter(None, (command.place, held_batch)):
            self.gate.enqueue(since, key, opened)

    def take(self, key: Key) -> Command:
        """Remove the key's oldest waiting command."""
        command = self._waiting[key].pop(0)
        if not self._waiting[key]:
            del self._waiting[key]
        self._count(-1, -command.size)
        return command

    def all_commands(self) -> Iterator[Command]:
        """Every command, with each key's in the order in which they would be attempted."""
        yield from [*self.in_flight.values()]
        for commands in self._waiting.values():
            yield from commands

    def next_timeout(self) -> tuple[int, Command] | None:
        """The first command whose report will be overdue, and when."""
        if not self.awaiting:
            return None
        command = next(iter(self.awaiting.values()))
        return command.sent + self.stream.timeout, command

    def _count(self, commands: int, size: int) -> None:
        self.waiting += commands
        self._waiting_bytes += size
        self.full = self.waiting >= WAITING_COMMANDS or self._waiting_bytes >= WAITING_BYTES


class RecentAttempts:
    """The attempts that still count for `rate` or `cooldown`.

    They are journalled, so that a restart resets neither limit.
    """

    def __init__(self, stream: str, gate: Gate, changes: ChangeBuffer) -> None:
        self._stream = stream
        self._gate = gate
        self._changes = changes
        # The record number of each key's attempt, if it has a record.
        self._on_the_way: dict[Key, int | None] = {}
        self._reached: deque[tuple[int, Key, int]] = deque()  # The time, key and record number.

    def start(self, now: int, key: Key) -> None:
        record = Attempted(self._stream, key, now, None)
        self._on_the_way[key] = self._changes.put(record) if self._span() else None

    def change_limits(self, now: int, limits: StartLimits) -> None:
        self._gate.change(now, limits, self._history())
        for key, number in self._on_the_way.items():
            if number is None:  # The stream had no such limit when the attempt started.
                self.start(now, key)

    def reach(self, now: int, key: Key) -> None:
        self._gate.reached(now, key)
        self._changes.drop(self._on_the_way.pop(key))
        if self._span():
            self._keep(now, key)
            self.forget(now)

    def miss(self, now: int, key: Key) -> None:
        self._gate.missed(now)
        self._changes.drop(self._on_the_way.pop(key))

    def restore(self, now: int, records: Iterable[tuple[int, Attempted]]) -> None:
        """Restore the attempts. One that was under way may have arrived at any time until `now`."""
        for number, record in sorted(records, key=lambda it: it[1].reached or now):
            if record.reached is None:
                self._changes.drop(number)
                self._keep(now, record.key)
            else:
                self._reached.append((record.reached, record.key, number))
        self.change_limits(now, self._gate.limits)

    def forget(self, now: int) -> None:
        """Drop the attempts that no longer count."""
        reached = self._reached
        while reached and (reached[0][0] + self._span() < now or len(reached) > COOLING_KEYS):
            self._changes.drop(reached.popleft()[2])

    def clear(self) -> None:
        while self._reached:
            self._changes.drop(self._reached.pop()[2])

    def _history(self) -> Iterator[tuple[int, Key]]:
        return ((time, key) for time, key, _ in self._reached)

    def _keep(self, now: int, key: Key) -> None:
        number = self._changes.put(Attempted(self._stream, key, None, now))
        self._reached.append((now, key, number))

    def _span(self) -> int:
        """How long an attempt counts."""
        limits = self._gate.limits
        return max(limits.rate.period if limits.rate else 0, limits.cooldown)


class FailedCommands:
    """The failed commands of every stream, oldest first."""

    def __init__(self) -> None:
        # By stream, and then by command id.
        self.by_stream: dict[str, dict[str, Command]] = defaultdict(dict)
        self.direct: Counter[str] = Counter()  # How many commands the broker rejected, by stream.
        self._limited: dict[str, OrderedDict[str, Command]] = defaultdict(OrderedDict)
        self._limited_bytes: Counter[str] = Counter()

    def __iter__(self) -> Iterator[Command]:
        return (it for commands in self.by_stream.values() for it in commands.values())

    def find(self, command_id: str) -> Command | None:
        return next((it[command_id] for it in self.by_stream.values() if command_id in it), None)

    def add(self, command: Command) -> None:
        self.by_stream[command.stream][command.id] = command
        self.direct[command.stream] += command.direct
        if command.cause not in CONFIG_CAUSES:
            self._limited[command.stream][command.id] = command
            self._limited_bytes[command.stream] += command.size

    def remove(self, command: Command) -> None:
        del self.by_stream[command.stream][command.id]
        self.direct[command.stream] -= command.direct
        if self._limited[command.stream].pop(command.id, None):
            self._limited_bytes[command.stream] -= command.size

    def excess(self, stream: str) -> Command | None:
        """The command to drop, if the stream is past a limit."""
        limited = self._limited[stream]
        if len(limited) > FAILED_COMMANDS or self._limited_bytes[stream] > FAILED_BYTES:
            return next(iter(limited.values()))
        return None

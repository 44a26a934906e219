"""The list behind `tarry failed`."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator

from tarry.engine.commands.state import Command
from tarry.engine.limits import FAILED_BYTES, FAILED_COMMANDS

REMOVED = "its stream is no longer in the config"
MISFIT = "its key does not fit the present config"
# A change of the config never discards a request. So a command that fails for one of these causes
# is always kept, and does not count against the limits on failed commands.
CONFIG_CAUSES = (REMOVED, MISFIT)


class FailedCommands:
    """The failed commands of every stream, oldest first."""

    def __init__(self) -> None:
        self.by_stream: dict[str, dict[str, Command]] = defaultdict(dict)  # And then by id.
        self.direct: Counter[str] = Counter()  # How many the broker would not take, by stream.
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

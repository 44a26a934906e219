"""Takes the shell's reports on each attempt, and applies them in the engine's next step."""

import json
import re
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from tarry.engine.commands.encode import split
from tarry.engine.commands.lifecycle import Lifecycle
from tarry.engine.commands.outbox import Item, Outbox
from tarry.engine.commands.state import OUTPUT_BYTES, Command, Result
from tarry.engine.context import EngineContext
from tarry.engine.inbound.router import Router
from tarry.engine.records import Outgoing

_NOT_OK = re.compile(r"""["']ok["']\s*:\s*false""", re.IGNORECASE)
_COMMAND_ID = re.compile(r"""["']command["']\s*:\s*["'](\w+)["']""")


class Deliveries:
    """The entry point for answers from programs, servers, the broker and consumers.

    An answer can come at any moment, even during a commit. So it waits here until `apply` gives it
    the engine's time. An answer about an attempt that has already ended is ignored.
    """

    def __init__(self, commands: Lifecycle, context: EngineContext) -> None:
        self.router = Router([])  # It knows the `done` topics.
        self._commands = commands
        self._context = context
        self._answers: deque[Callable[[], Command | None]] = deque()

    @property
    def has_answers(self) -> bool:
        return bool(self._answers)

    def apply(self) -> set[str]:
        """Act on the answers so far, and return the names of the streams that they were for."""
        streams = set()
        while self._answers:
            command = self._answers.popleft()()
            if command:
                streams.add(command.stream)
        return streams

    # Answers from a program or a URL.

    def reached(self, attempt: int) -> None:
        """The program has started."""
        self._answer(attempt, self._commands.reach)

    def finished(self, attempt: int, result: Result, took: int) -> None:
        self._answer(attempt, partial(self._commands.finish, result=result, took=took))

    # Answers from the broker, about a message of the outbox.

    def written(self, number: int) -> None:
        """The message has been written to the socket."""
        command = self._commands.attempts.get(number)
        if command and command.wants_report:
            self._answer(number, self._commands.write)

    def accepted(self, number: int, heard: bool = True) -> None:
        """The broker has acknowledged the message. It was `heard` unless nobody subscribes."""
        if not self._context.notice_sent(number):
            self._answer(number, self._commands.accept, heard)

    def refused(self, number: int, message: Outgoing, cause: str) -> Outgoing | None:
        """The broker has refused a command for now.

        Returns the message that the outbox should retry, or None if the engine will do that.
        """
        self._answer(number, self._commands.refuse, cause)
        return self._commands.readdress(message) if self._is_direct(number) else None

    def rejected(self, number: int, cause: str) -> None:
        """The broker will never take the message. A command fails, and a notice is dropped."""
        if not self._context.notice_sent(number):
            self._answer(number, self._commands.reject, cause)

    def too_large(self, number: int, message: Outgoing, outbox: Outbox) -> bool:
        """Replace a command that is too large for the broker by several, if that can be done.

        The parts join the end of the outbox, so the key's later commands move behind them.
        """
        below = len(message.payload) * 3 // 4
        parts = split(message, below)
        if len(parts) == 1 or not self._is_direct(number):
            return False
        self._replace(number, parts)

        def follows(item: Item) -> bool:
            same_key = (item[1].stream, item[1].key) == (message.stream, message.key)
            return same_key and self._is_direct(item[0])

        for later, command in outbox.take_back(follows):
            # A smaller command may have been accepted without an answer, and must keep its id.
            doomed = len(command.payload) >= len(message.payload)
            self._replace(later, split(command, below) if doomed else [command])
        return True

    # Answers from a consumer.

    def hear(self, stamp: int, topic: str, payload: bytes) -> None:
        """Take a message on a `done` topic."""
        self._answers.append(partial(self._apply_report, stamp, topic, payload))

    def _apply_report(self, stamp: int, topic: str, payload: bytes) -> Command | None:
        found = self.router.report(topic)
        command = found and self._commands.queues[found[0].name].in_flight.get(found[1])
        if not command:
            return None
        report = _read_report(payload)
        if report.get("command", command.id) != command.id:
            return None
        result = Result("done")
        if report.get("ok") is False:
            said = payload[:OUTPUT_BYTES].decode(errors="replace")
            result = Result("failed", 'the consumer said "ok": false', said)
        self._commands.report(command, result, named="command" in report, heard_at=stamp)
        return command

    def _answer(self, attempt: int, transition: Callable[..., None], *arguments: object) -> None:
        command = self._commands.attempts.get(attempt)
        if command is None:
            return
        if command.direct:  # It has no gate, so the time does not matter.
            transition(command, *arguments)
            return

        def apply() -> Command | None:
            if command.attempt != attempt:
                return None
            transition(command, *arguments)
            return command

        self._answers.append(apply)

    def _is_direct(self, number: int) -> bool:
        command = self._commands.attempts.get(number)
        return command is not None and command.direct

    def _replace(self, number: int, messages: Iterable[Outgoing]) -> None:
        self._commands.forget(self._commands.attempts[number])
        for message in messages:
            self._commands.publish_directly(message)


def _read_report(payload: bytes) -> dict[str, Any]:
    """The fields of a report, or none if it is not an object.

    A failure must never pass for a success because of some other part of the report. So this
    accepts what strict JSON does not, such as NaN, and searches an object that does not parse.
    """
    text = payload.decode(json.detect_encoding(payload), errors="replace").lstrip()
    if not text.startswith("{"):
        return {}
    try:
        report: dict[str, Any] = json.loads(text, parse_int=str, parse_float=str, strict=False)
    except (ValueError, RecursionError):
        report = {"ok": not _NOT_OK.search(text)}
        if named := _COMMAND_ID.search(text):
            report["command"] = named[1]
    return report

"""The state that all the streams of one engine share."""

from collections import deque
from collections.abc import Callable, Mapping
from itertools import islice
from random import Random
from typing import Any

from tarry.config.settings import Mqtt
from tarry.engine import notices
from tarry.engine.effects import Effects, RejectedMessage
from tarry.engine.inbound.router import Rejection
from tarry.engine.limits import READS, REJECTED_BYTES
from tarry.engine.records import ChangeBuffer, Outgoing, decode


class EngineContext:
    """The changes, effects and budgets that all streams of an engine add to."""

    def __init__(self, changes: ChangeBuffer, random: Random, mqtt: Mqtt, skew: int) -> None:
        self.changes = changes
        self.random = random
        self.effects = Effects()
        self.now = 0  # The stamp of the latest input.
        self.skew = skew  # Wall-clock time minus stamp time, in microseconds.
        self.first_skew = skew  # The skew at the start. Open batches list their times with it.
        self.max_packet: int | None = None  # The packet limit that the broker announced.
        self.safe_packet: int | None = None  # A lower limit that its disconnects have suggested.
        self.memory_bytes = 0  # The size of all open batches.
        self.heard_since = 0  # Since when the broker has been able to redeliver messages.
        self.urgent = False  # Whether the changes must be committed without the usual delay.
        self._notices: set[int] = set()  # The rejections and replies in the outbox.
        self._rejected_topic = mqtt.topic("rejected")
        self._reads: deque[tuple[int, Callable[[Any], None]]] = deque()

    @property
    def wanted(self) -> list[int]:
        """The numbers of the records that the shell should read next and pass to `supply`."""
        return [number for number, _ in islice(self._reads, READS)] if self._reads else []

    def notify(self, topic: str, payload: bytes) -> None:
        """Journal and publish a rejection or a reply."""
        message = Outgoing(None, (), topic, payload)
        self.send_notice(self.changes.put(message), message)

    def send_notice(self, number: int, message: Outgoing) -> None:
        self._notices.add(number)
        self.effects.outgoing.append((number, message))

    def notice_sent(self, number: int) -> bool:
        """Forget this outbox message if it is a notice. Return whether it was one."""
        if number not in self._notices:
            return False
        self._notices.remove(number)
        self.changes.drop(number)
        return True

    def reject(self, now: int, rejection: Rejection, topic: str, payload: bytes) -> None:
        name = rejection.stream.name if rejection.stream else None
        rejected = RejectedMessage(
            name, now, topic[:REJECTED_BYTES], rejection.reason, rejection.value
        )
        self.effects.outcomes[name or "", "rejected"] += 1
        self.effects.rejected.append(rejected)
        notice = notices.rejection(rejected._replace(stamp=now + self.skew), payload)
        self.notify(self._rejected_topic, notice)

    def read(self, number: int, then: Callable[[Any], None]) -> None:
        """Call `then` with a record, or with None if it is gone. Reads finish in order."""
        if not self._reads and (record := self.changes.uncommitted(number)):
            then(record)
        else:
            self._reads.append((number, then))

    def supply(self, asked: list[int], rows: Mapping[int, bytes]) -> None:
        """Finish the reads in `asked`, which came from `wanted`, with the journal's rows."""
        for number in asked:
            record = decode(number, rows[number]) if number in rows else None
            self._reads.popleft()[1](record or self.changes.uncommitted(number))

    def take_report(self) -> Effects:
        """Take the effects that are for monitoring, and leave those that need a commit."""
        report = self.effects
        self.effects = Effects(report.changes, report.outgoing, report.attempts, report.withdrawn)
        report.outgoing, report.attempts, report.withdrawn = [], [], []
        return report

    def take(self) -> Effects:
        effects, self.effects = self.effects, Effects()
        self.urgent = False
        effects.changes = self.changes.take()
        return effects

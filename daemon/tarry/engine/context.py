"""What all the streams of an engine share."""

from random import Random

from tarry.config.settings import Mqtt
from tarry.engine.effects import Effects, Rejected
from tarry.engine.inbound.router import Rejection
from tarry.engine.limits import REJECTED_BYTES
from tarry.engine.outbound import notices
from tarry.engine.records import ChangeBuffer, Outgoing


class EngineContext:
    """The changes, effects and budgets that all streams of an engine add to."""

    def __init__(self, changes: ChangeBuffer, random: Random, mqtt: Mqtt) -> None:
        self._rejected_topic = mqtt.topic("rejected")
        self.changes = changes
        self.random = random
        self.effects = Effects()
        self.max_packet: int | None = None  # as the broker announced it
        self.memory_bytes = 0  # bytes that the open batches take, in memory or in the journal
        self.heard_since = 0  # since when the broker could send again what it thinks unread

    def send(self, message: Outgoing) -> None:
        self.effects.outgoing.append((self.changes.put(message), message))

    def reject(self, now: int, rejection: Rejection, topic: str, payload: bytes) -> None:
        name = rejection.stream.name if rejection.stream else None
        rejected = Rejected(name, now, topic[:REJECTED_BYTES], rejection.reason, rejection.value)
        self.effects.outcomes[name or "", "rejected"] += 1
        self.effects.rejected.append(rejected)
        self.send(Outgoing(None, (), self._rejected_topic, notices.rejection(rejected, payload)))

    def clear(self) -> Effects:
        effects, self.effects = self.effects, Effects()
        effects.changes = self.changes.take()
        return effects

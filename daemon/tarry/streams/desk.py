"""What all the streams of an engine share."""

from random import Random

from tarry.streams.effects import Effects
from tarry.streams.records import Ledger, Outgoing


class Desk:
    def __init__(self, ledger: Ledger, random: Random) -> None:
        self.ledger = ledger
        self.random = random
        self.effects = Effects()
        self.max_packet: int | None = None  # as the broker announced it
        self.held = 0  # bytes that the open batches take, in memory or in the journal
        self.heard_since = 0  # since when the broker could send again what it thinks unread

    def send(self, message: Outgoing) -> None:
        self.effects.outgoing.append((self.ledger.put(message), message))

    def clear(self) -> Effects:
        effects, self.effects = self.effects, Effects()
        effects.changes = self.ledger.take()
        return effects

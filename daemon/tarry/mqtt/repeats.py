"""Tell a new message from one that the broker sends again, on MQTT 3.1.1."""

from collections.abc import Iterable
from math import inf

from paho.mqtt.client import topic_matches_sub

MEMORY = 4096  # messages: more than a broker's window, and far fewer than there are packet ids


class Repeats:
    """The messages that this connection has lately delivered.

    MQTT 3.1.1 lets a broker resend whatever it finds slow to be acknowledged. The embedded broker
    does so every two seconds, so a pause would turn each waiting request into many. A repeat is
    neither delivered nor acknowledged: were it a new message after all, the broker would still
    have it.

    Once the broker has read an acknowledgement, the packet id is free, and an equal message under
    it is a new one. The answer to a later ping shows that it has.
    """

    def __init__(self) -> None:
        self.pings = self.pongs = 0
        self.seen_any = False  # resent message. From then on it pays to ping after acknowledging
        self._recent: dict[int, tuple[int, float]] = {}  # a digest, and the pong that ends it
        self._older: dict[int, tuple[int, float]] = {}

    def is_repeat(self, ticket: int, resent: int, topic: str, payload: bytes) -> bool:
        digest = hash((topic, payload))
        if resent:
            self.seen_any = True
            known = self._recent.get(ticket) or self._older.get(ticket)
            if known and known[0] == digest and self.pongs < known[1]:
                return True
        if len(self._recent) == MEMORY:
            self._older, self._recent = self._recent, {}
        self._recent[ticket] = digest, inf
        return False

    def acknowledged(self, tickets: Iterable[int]) -> None:
        recent, older, pong = self._recent, self._older, self.pings + 1
        for ticket in tickets:
            if known := (held := recent if ticket in recent else older).get(ticket):
                held[ticket] = known[0], pong


class Backlog:
    """The first messages of a resumed session, which came while we were away.

    amqtt flags these as retained, like the old messages that a subscription replays. But a replay
    follows its SUBSCRIBE, and a backlog precedes the answer to the first one. That is for the
    control topic, so no request can be mistaken.
    """

    def __init__(self) -> None:
        self.open = False
        self.asked: list[str] = []  # filters, whose replay a broker may send before its answer

    def holds(self, topic: str, qos: int, resent: int) -> bool:
        """Whether this message, which is flagged as retained, is part of it."""
        if resent:  # the rest of a replay that the last connection left unacknowledged
            self.open = False
        return self.open and qos > 0 and not any(topic_matches_sub(it, topic) for it in self.asked)

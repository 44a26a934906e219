"""Recognise messages that a broker resends or flags wrongly."""

from collections.abc import Iterable
from math import inf

from paho.mqtt.client import topic_matches_sub

MEMORY = 4096  # messages: more than a broker's window, and far fewer than there are packet ids


class Repeats:
    """Remembers the messages that this connection delivered recently, to recognise resends.

    MQTT 3.1.1 lets a broker resend a message that is slow to be acknowledged, and the embedded
    broker does so every two seconds. MQTT 5 forbids it, but EMQX did it by default before 5.8.
    Without this class, a pause or a long `commit_delay` would turn one request into several.

    A resend is neither delivered nor acknowledged. So if it was in fact a new message, the broker
    still has it.

    A packet id is free again once the broker has read our acknowledgement, and an equal message
    with that id is then a new one. The response to a later ping proves that the broker has read it.
    """

    def __init__(self) -> None:
        self.pings = self.pongs = 0
        self.seen_any = False  # After the first resend, we ping whenever we acknowledge.
        # By packet id: the message's hash, and the value of `pongs` at which the id is free.
        self._recent: dict[int, tuple[int, float]] = {}
        self._older: dict[int, tuple[int, float]] = {}

    def is_repeat(self, ticket: int, resent: int, topic: str, payload: bytes) -> bool:
        """Whether this message is a resend. If it is not, remember it."""
        digest = hash((topic, payload))
        if resent:
            self.seen_any = True
        known = self._recent.get(ticket) or self._older.get(ticket)
        if known and known[0] == digest:
            # Some brokers omit the DUP flag, but none may reuse an unacknowledged packet id.
            unacknowledged = known[1] == inf
            if unacknowledged or (resent and self.pongs < known[1]):
                return True
        if len(self._recent) == MEMORY:
            self._older, self._recent = self._recent, {}
        self._recent[ticket] = digest, inf
        return False

    def acknowledged(self, tickets: Iterable[int]) -> None:
        """Note that these packet ids are free once the next ping has been answered."""
        pong = self.pings + 1
        for ticket in tickets:
            generation = self._recent if ticket in self._recent else self._older
            if known := generation.get(ticket):
                generation[ticket] = known[0], pong


class Backlog:
    """The messages that a resumed MQTT 3.1.1 session queued while Tarry was away.

    A broker should set the RETAIN flag only on the old messages that a new subscription replays,
    which Tarry ignores by default. But amqtt and aedes also leave it set on queued messages, and
    those are new requests. The order tells them apart: `Connection.subscribe` lets the backlog
    arrive before it sends the first SUBSCRIBE, so a replay can only come after the backlog.
    """

    def __init__(self) -> None:
        self.open = False  # True from a resumed session's CONNACK until the first SUBACK
        self.asked: list[str] = []  # A broker may replay these filters before its SUBACK.

    def holds(self, topic: str, qos: int, resent: int) -> bool:
        """Whether a message that has the RETAIN flag is part of the backlog."""
        if resent:  # This is the rest of a replay that the last connection did not acknowledge.
            self.open = False
        return self.open and qos > 0 and not any(topic_matches_sub(it, topic) for it in self.asked)

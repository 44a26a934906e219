"""Tell when a broker sends a message again on the same connection."""

MEMORY = 4096  # messages: more than a broker's window, and far fewer than there are packet ids


class Repeats:
    """The messages that this connection has lately delivered.

    MQTT 3.1.1 lets a broker resend whatever it finds slow to be acknowledged.

    The embedded broker does so every two seconds, so a pause would turn each waiting request
    into many. A repeat is neither delivered nor acknowledged: were it a new message after all,
    the broker would still have it.
    """

    def __init__(self) -> None:
        self._recent: dict[int, int] = {}
        self._older: dict[int, int] = {}

    def is_repeat(self, ticket: int, resent: int, topic: str, payload: bytes) -> bool:
        digest = hash((topic, payload))
        if resent and self._recent.get(ticket, self._older.get(ticket)) == digest:
            return True
        if len(self._recent) == MEMORY:
            self._older, self._recent = self._recent, {}
        self._recent[ticket] = digest
        return False

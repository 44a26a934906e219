"""The broker's limit on payloads, where it announces none, or more than it takes."""

from tarry.engine.records import Outgoing

SMALL = 1024  # bytes: no hang-up is put down to a payload of this size

# AWS IoT announces its limit on packets, and hangs up over a lower one on payloads.
KNOWN_LIMITS: dict[int | None, int] = {149_504: 131_072}


class SizeLimit:
    """What the broker's answers have shown so far.

    A hang-up does not say whether the size or the topic was at fault. It is put down to the size
    until a payload that is known to fit fails on the same topic.
    """

    def __init__(self) -> None:
        self.known: int | None = None
        self._largest = 0  # payload that was taken
        self._too_large = 0  # the smallest that was not
        self._topic = ""  # of that one
        self._barred: set[str] = set()

    @property
    def safe(self) -> int | None:
        """The size to seal batches at, if there is reason for one."""
        if self._too_large > self._largest:
            return max(self._too_large // 2, self._largest)
        return self.known

    def taken(self, message: Outgoing) -> None:
        self._largest = max(self._largest, len(message.payload))
        if self._barred:
            self._barred.discard(message.topic)

    def explains(self, message: Outgoing, said_so: bool) -> bool:
        """Whether its size is why the broker would not take this message."""
        size, topic = len(message.payload), message.topic
        if said_so or (size > max(self._largest, SMALL) and topic not in self._barred):
            self._largest = min(self._largest, size - 1)
            if not self._largest < self._too_large < size:
                self._too_large, self._topic = size, topic
            return True
        self._barred.add(topic)
        if topic == self._topic:
            self._too_large = 0
        return False

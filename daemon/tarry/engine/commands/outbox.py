"""The outbox: journalled messages on their way to the broker, in order for each key."""

import heapq
from bisect import insort
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from operator import itemgetter

from tarry.core.durations import SECOND
from tarry.engine.inbound.router import Key
from tarry.engine.limits import UNANSWERED_BYTES
from tarry.engine.records import Outgoing

Item = tuple[int, Outgoing]  # A message and its number, which gives the order.
_Queue = tuple[str | None, Key]

FIRST_RETRY = SECOND // 2
LAST_RETRY = 30 * SECOND
STRIKES = 3  # A message is blamed once it has ended this many connections by itself.
_OVERHEAD = 600  # The bytes of memory that a message and its command take, beside their text.

_number = itemgetter(0)


@dataclass(slots=True)
class _Blocked:
    """A command that the broker refused, and the later commands of its key."""

    items: list[Item] = field(default_factory=list)
    delay: int = FIRST_RETRY
    trying: int | None = None  # The number of the message that is being retried.


class Outbox:
    """The queue of messages to publish, in order for each key."""

    def __init__(self) -> None:
        self.size = 0  # In bytes.
        self.commands: Counter[str | None] = Counter()  # The number of messages for each stream.
        self._ready: deque[Item] = deque()
        self._sent: dict[int, Outgoing] = {}
        self._sent_bytes = 0  # The connection holds a copy of these bytes.
        self._blocked: dict[_Queue, _Blocked] = {}
        self._retries: list[tuple[int, int, _Queue]] = []
        # A broker may reject a message by disconnecting. The messages that were unanswered are
        # then sent one at a time, to find out which one it was.
        self._suspects: set[int] = set()
        self._strikes: Counter[int] = Counter()
        self._withdrawn: set[int] = set()  # Sent messages that must not be sent again.

    @property
    def idle(self) -> bool:
        """Whether nothing is left to send, apart from messages that are waiting for a retry."""
        return not (self._ready or self._sent)

    def next_retry(self) -> int | None:
        return self._retries[0][0] if self._retries else None

    def add(self, items: Iterable[Item]) -> None:
        for item in items:
            self._ready.append(item)
            self.size += _size(item[1])
            self.commands[item[1].stream] += 1

    def take(self, now: int, window: int) -> list[Item]:
        """The messages to send now, so that at most `window` are unanswered."""
        while self._retries and self._retries[0][0] <= now:
            blocked = self._blocked[heapq.heappop(self._retries)[2]]
            self._ready.appendleft(blocked.items.pop(0))
            blocked.trying = self._ready[0][0]
        taken = []
        while self._ready and self._has_room(window):
            number, message = item = self._ready.popleft()
            waiting = self._blocked.get((message.stream, message.key)) if self._blocked else None
            if waiting and waiting.trying != number:
                self._suspects.discard(number)
                insort(waiting.items, item, key=_number)
            else:
                self._sent[number] = message
                self._sent_bytes += len(message.payload)
                taken.append(item)
        return taken

    def delivered(self, number: int) -> None:
        """Remove a sent message, because the broker has answered it for the last time."""
        message = self._answered(number)
        queue = message.stream, message.key
        if (blocked := self._blocked.get(queue)) and blocked.trying == number:
            self._ready.extendleft(reversed(self._blocked.pop(queue).items))
        self._forget(message)

    def refused(self, number: int, now: int, message: Outgoing) -> None:
        """Retry `message` later, in the same position. Only its stream and key wait for it."""
        self.size += _size(message) - _size(self._answered(number))
        queue = message.stream, message.key
        first = queue not in self._blocked
        blocked = self._blocked.setdefault(queue, _Blocked())
        insort(blocked.items, (number, message), key=_number)
        if first or blocked.trying == number:
            heapq.heappush(self._retries, (now + blocked.delay, number, queue))
            blocked.trying = None
            blocked.delay = min(2 * blocked.delay, LAST_RETRY)

    def withdraw(self, numbers: Collection[int]) -> None:
        """Never send these messages again. One that is already sent still gets its answer."""
        self._withdrawn.update(it for it in numbers if it in self._sent)
        for blocked in self._blocked.values():
            for item in [it for it in blocked.items if it[0] in numbers]:
                blocked.items.remove(item)
                self._forget(item[1])
        self.take_back(lambda item: item[0] in numbers)

    def take_back(self, wanted: Callable[[Item], bool]) -> list[Item]:
        """Remove the unsent messages that are `wanted`, and return them in order."""
        trying = {blocked.trying for blocked in self._blocked.values()}
        found = {it[0]: it for it in self._ready if it[0] not in trying and wanted(it)}
        self._ready = deque(it for it in self._ready if it[0] not in found)
        for number, message in found.values():
            self._acquit(number)
            self._forget(message)
        return [*found.values()]

    def link_lost(self, strikes: int = 1) -> Item | None:
        """Start again from the oldest message, and count `strikes` against the unanswered ones.

        Returns the message to blame, if there is one. The caller must then call `delivered`.
        """
        for number in [*self._withdrawn]:
            self.delivered(number)
        culprit = None
        if len(self._sent) == 1 and (self._suspects or strikes == STRIKES):
            [(number, message)] = self._sent.items()
            self._strikes[number] += strikes
            if self._strikes[number] >= STRIKES:
                culprit = number, message
        unanswered = [item for item in self._sent.items() if item != culprit]
        if strikes:
            self._suspects.update(map(_number, unanswered))
        waiting = (item for blocked in self._blocked.values() for item in blocked.items)
        self._ready = deque(sorted([*unanswered, *waiting, *self._ready], key=_number))
        self._sent = dict([culprit] if culprit else [])
        self._sent_bytes = len(culprit[1].payload) if culprit else 0
        self._blocked.clear()
        self._retries.clear()
        return culprit

    def _has_room(self, window: int) -> bool:
        most = 1 if self._suspects else window
        return len(self._sent) < most and self._sent_bytes < UNANSWERED_BYTES

    def _answered(self, number: int) -> Outgoing:
        self._acquit(number)
        self._withdrawn.discard(number)
        message = self._sent.pop(number)
        self._sent_bytes -= len(message.payload)
        return message

    def _acquit(self, number: int) -> None:
        self._suspects.discard(number)
        self._strikes.pop(number, None)

    def _forget(self, message: Outgoing) -> None:
        self.size -= _size(message)
        self.commands[message.stream] -= 1


def _size(message: Outgoing) -> int:
    return _OVERHEAD + len(message.topic) + len(message.payload)

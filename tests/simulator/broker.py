"""A broker and the two connections to it. Bytes on a connection take time, and die with it."""

from collections import deque
from functools import partial
from itertools import count

from tarry.mqtt import Refusal


class Inbound:
    """Stands for the intake's `Connection`. Each numbers its packets from 1, as brokers do."""

    def __init__(self, world, backlog, on_message):
        self.unsent = deque(backlog)
        self.paused = False
        self._world = world
        self._on_message = on_message
        self._tickets = count(1)
        self._unacknowledged = {}
        self._acks = deque()

    def pause(self):
        self.paused = True

    def resume(self):
        self.paused = False

    def ack(self, tickets):
        for ticket in tickets:
            self._acks.append(ticket)
            self._world.may_crash("while acknowledging")

    def carry(self, queue):
        """Move some bytes each way."""
        world = self._world
        while self._acks and world.chance(0.9):
            if (number := self._unacknowledged.pop(self._acks.popleft(), None)) is not None:
                world.note("acknowledged", queue.pop(number))
        while self.unsent and not self.paused and world.chance(0.9):
            if world.fault("reorder"):
                self.unsent.rotate(-1)
            number, ticket = self.unsent.popleft(), next(self._tickets)
            self._unacknowledged[ticket] = number
            world.note("delivered", queue[number])
            self._on_message(*queue[number], False, ticket)

    @property
    def busy(self):
        return bool(self._acks or (self.unsent and not self.paused))


class Outbound:
    """Stands for the output's `Connection`."""

    def __init__(self, world, window):
        self.window = window
        self._world = world
        self._publishes = deque()
        self._answers = deque()

    def send(self, topic, payload, done, unheard, **_):
        self._publishes.append((topic, payload, done, unheard))
        self._world.may_crash("while publishing")

    def carry(self):
        world = self._world
        while self._answers and world.chance(0.8):
            self._answers.popleft()()
        while self._publishes and world.chance(0.8):
            topic, payload, done, unheard = self._publishes.popleft()
            consumer = world.consumers.get(topic.split("/")[1])
            if topic.startswith("out/") and (world.is_bad(topic) or world.fault("refuse")):
                world.note("refused", topic)
                world.promises.in_order = False
                self._answers.append(partial(done, Refusal("not authorized", too_large=False)))
                continue
            if consumer and world.fault("unheard"):
                world.note("unheard", topic)
                self._answers.append(unheard)
            else:
                world.note("published", topic, payload)
                world.promises.published(topic, payload)
                if consumer:
                    consumer.take(payload)
            self._answers.append(partial(done, None))

    def die(self):
        """What was written may still reach the broker, but no answer comes back."""
        self._answers.clear()
        self.carry()

    @property
    def busy(self):
        return bool(self._publishes or self._answers)


class Broker:
    """It keeps each request until that is acknowledged, and then never sends it again."""

    def __init__(self):
        self.queue = {}
        self.reports = deque()
        self.inbound = self.outbound = None
        self._numbers = count()

    def take(self, topic, payload):
        number = next(self._numbers)
        self.queue[number] = topic, payload
        if self.inbound:
            self.inbound.unsent.append(number)

    def carry(self):
        if self.inbound:
            self.inbound.carry(self.queue)
        if self.outbound:
            self.outbound.carry()

    @property
    def busy(self):
        return any(link.busy for link in (self.inbound, self.outbound) if link)

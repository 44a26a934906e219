"""A journal that takes time, fails, and loses power."""

from tarry.engine.records import CommandRecord, Outgoing, decode
from tarry.engine.recovery import Recovered
from tarry.errors import JournalError

SLOWEST_COMMIT = 5_000  # microseconds


class Disk:
    def __init__(self, world):
        self.rows = {}
        self.full_until = 0
        self._world = world

    async def wall_time(self):
        return self._world.now + self._world.wall_error

    async def load(self):
        return Recovered(sorted(self.rows.items()))

    async def read(self, numbers):
        self._world.meanwhile(self._world.random.randint(0, SLOWEST_COMMIT))
        if self._world.fault("fail"):
            raise JournalError("the disk cannot be read")
        return {number: self.rows[number] for number in numbers if number in self.rows}

    async def commit(self, changes):
        world = self._world
        world.meanwhile(world.random.randint(0, SLOWEST_COMMIT))
        world.may_crash("before the commit")
        if world.now < self.full_until or world.fault("fail"):
            raise JournalError("the disk is full")
        for number in changes.drop:
            self.rows.pop(number, None)
        for number, data in changes.put.items():
            self.rows[number] = data
            if isinstance(record := decode(number, data), Outgoing) and record.stream:
                world.promises.sealed(record.payload, world.session.now(), world.session.clock.skew)
            elif isinstance(record, CommandRecord):
                world.promises.queued(record)
        world.note("committed", [*changes.put], "dropped", changes.drop)
        world.may_crash("after the commit")
        if world.fault("fail"):
            raise JournalError("the sync failed, though the data got there")

    def records(self, kinds):
        """The records of these kinds, by number."""
        decoded = {number: decode(number, data) for number, data in self.rows.items()}
        return {number: it for number, it in decoded.items() if isinstance(it, kinds)}

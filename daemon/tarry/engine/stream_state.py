"""One stream at work: its scheduler decides, and this keeps commands and journal in step."""

from collections import deque
from collections.abc import Mapping
from typing import cast

from tarry.config.settings import Fields, Stream
from tarry.core.batch import Batch, Reason
from tarry.core.costs.model import Footprint
from tarry.core.policies.base import Memory
from tarry.core.scheduler import Scheduler
from tarry.core.values import BadValueError
from tarry.engine.context import EngineContext
from tarry.engine.effects import Served
from tarry.engine.inbound.dedupe import SeenIds, digest
from tarry.engine.inbound.router import Key, Request
from tarry.engine.limits import REPEAT_TIME
from tarry.engine.open_batch import OpenBatch, named_key
from tarry.engine.outbound import command
from tarry.engine.records import Arrival, Definition, Outgoing

TRAIL = 512


class StreamState:
    """One stream's scheduler, and an `OpenBatch` for each key that the scheduler has open."""

    def __init__(
        self, stream: Stream, context: EngineContext, seen: SeenIds, memory: Memory
    ) -> None:
        self.stream = stream
        self.seen = seen
        self.scheduler = Scheduler(stream.cost, stream.policy, stream.caps, memory)
        self.batches: dict[Key, OpenBatch] = {}
        self.pending = 0
        self.memory_bytes = 0
        self.accepted = 0  # since the last `save`
        # The latest arrivals, for the live page: stamp, key, and the deadline after it.
        self.trail: deque[tuple[int, Key, int]] = deque(maxlen=TRAIL)
        self._context = context
        self._unsaved: dict[OpenBatch, None] = {}  # a set that keeps its order
        self._key_of: dict[str, Key] = {}  # of each pending id
        self._max_bytes = cast(int, stream.caps.max_bytes)
        self._frame = command.frame_size(stream.name, stream.key_names)
        self._lists = stream.keep != "none"
        self._needs_payload = self._lists or stream.fields != Fields()
        self._memory = {**memory, **self.scheduler.rule.memory()}
        definition = Definition(stream.name, stream.definition, self._memory)
        self._definition = context.changes.put(definition)

    def is_duplicate(self, request_id: str, now: int) -> bool:
        self.forget_ids(now)
        return request_id in self._key_of or digest(request_id) in self.seen

    def forget_ids(self, now: int) -> None:
        window = self.stream.dedupe_window
        expecting_repeats = now < self._context.heard_since + min(window, REPEAT_TIME)
        self.seen.forget(0 if expecting_repeats else now - window)

    def accept(self, now: int, request: Request, topic: str, payload: bytes) -> None:
        """Take a new request. Raises BadValueError if it must be rejected."""
        self._schedule(now, request, self._admit(now, request, topic, payload))

    def restore(self, request: Request, arrival: Arrival, cancelled: bool) -> None:
        """Take a request from the journal, at its own stamp. Raises as `accept` does."""
        stamp, topic, payload = arrival
        batch = self._admit(stamp, request, topic, payload)
        if cancelled:
            self._withdraw(batch, str(request.id))
        self._schedule(stamp, request, batch)

    def advance(self, now: int) -> None:
        """Serve what was due before `now`. A request stamped `now` could still join the rest."""
        for batch in self.scheduler.due(now - 1):
            self._seal(batch)

    def serve(
        self, now: int, reason: Reason, where: Mapping[str, str] | None = None
    ) -> list[Batch]:
        """Serve each open batch whose key has the values in `where`."""
        self.advance(now)
        wanted = (where or {}).items()
        keys = [key for key in self.batches if wanted <= named_key(self.stream, key).items()]
        return [self._seal(self.scheduler.serve(key, now, reason)) for key in keys]

    def serve_oldest(self, now: int) -> None:
        self._seal(self.scheduler.serve(next(iter(self.scheduler.open_keys)), now, "max_bytes"))

    def cancel(self, now: int, request_id: str) -> bool:
        self.advance(now)
        key = self._key_of.get(request_id)
        if key is None:
            return False
        self._withdraw(self.batches[key], request_id)
        if not self.batches[key].by_id:
            self._seal(self.scheduler.serve(key, now, "flush"))
        return True

    def save(self) -> None:
        for batch in self._unsaved:
            batch.save(self.stream.name, self._context.changes)
        self._unsaved.clear()
        self.seen.save()
        if self.accepted:
            self._context.effects.outcomes[self.stream.name, "accepted"] += self.accepted
            self.accepted = 0

    def save_memory(self) -> Memory:
        memory = {**self._memory, **self.scheduler.rule.memory()}
        if memory != self._memory:
            self._memory = memory
            record = Definition(self.stream.name, self.stream.definition, memory)
            self._definition = self._context.changes.replace(self._definition, record)
        return memory

    def close(self, now: int) -> Memory:
        """Serve everything, since the config has changed."""
        self.serve(now, "reload")
        self.save()
        memory = self.save_memory()
        self._context.changes.drop(self._definition)
        return memory

    def _admit(self, now: int, request: Request, topic: str, payload: bytes) -> OpenBatch:
        """List a request in its key's batch, or in a new one if that has no room."""
        key, footprint = request.key, request.footprint
        self.advance(now)
        if self._lists and len(payload) > self._max_bytes:  # encoded, it could take six times that
            raise BadValueError(
                f"the payload has {len(payload)} bytes, and max_bytes is {self._max_bytes}"
            )
        entry = command.entry(now, topic, payload, request.id) if self._lists else b""
        # A free request goes alone, so it neither joins its key's batch nor disturbs it.
        batch = self.batches.get(key) if footprint.cost else None
        if batch is not None:
            before, room = batch.memory_bytes, self._room(batch)
            gain = self.scheduler.open_keys[key].cover.gain(footprint)
        if batch is None or batch.reserve(footprint, entry, gain, room) > room:
            batch, before = self._open(now, key, footprint, entry), 0
        if batch.unsaved is None:
            self._unsaved[batch] = None
        batch.add(request, entry, (now, topic, payload if self._needs_payload else b""))
        if request.id is not None:
            self._key_of[str(request.id)] = key
        self.pending += 1
        self.memory_bytes += batch.memory_bytes - before
        self._context.memory_bytes += batch.memory_bytes - before
        return batch

    def _open(self, now: int, key: Key, footprint: Footprint, entry: bytes) -> OpenBatch:
        """A new batch with room for a request. Any batch that stands in its way is served."""
        batch = OpenBatch(self.stream, key, self._frame)
        room = self._room(batch)
        size = batch.reserve(footprint, entry, self.stream.cost.cover().gain(footprint), room)
        if size > room:
            raise BadValueError(
                f"the request needs a command of {size} bytes, and max_bytes or the broker "
                f"allows {room}"
            )
        if footprint.cost:
            if key in self.batches:
                self._seal(self.scheduler.serve(key, now, "max_bytes"))
            if oldest := self.scheduler.make_room(now, key):
                self._seal(oldest)
            self.batches[key] = batch
        return batch

    def _room(self, batch: OpenBatch) -> int:
        most, packet = self._max_bytes, self._context.max_packet
        return most if packet is None else min(most, packet - batch.header)

    def _schedule(self, now: int, request: Request, batch: OpenBatch) -> None:
        key, footprint, scheduler = request.key, request.footprint, self.scheduler
        served = scheduler.add(now, footprint, key, 0, request.max_wait)
        if served is None and request.urgent:
            served = scheduler.serve(key, now, "urgent")
        if served is None:
            self.trail.append((now, key, scheduler.open_keys[key].deadline))
        else:
            self.trail.append((now, key, now))
            self._seal(served, None if footprint.cost else batch)

    def _withdraw(self, batch: OpenBatch, request_id: str) -> None:
        del self._key_of[request_id]
        batch.cancel(self.stream.name, request_id, self._context.changes)
        self.pending -= 1

    def _seal(self, batch: Batch, requests: OpenBatch | None = None) -> Batch:
        """Swap a batch's pending records for its command, within one transaction."""
        stream, context, key = self.stream, self._context, cast(Key, batch.key)
        requests = requests or self.batches.pop(key)
        self._unsaved.pop(requests, None)
        requests.drop_records(context.changes)
        for request_id in requests.by_id or ():
            del self._key_of[request_id]
        batch = requests.without_cancelled(stream, batch)
        self.pending -= batch.count
        self.memory_bytes -= requests.memory_bytes
        context.memory_bytes -= requests.memory_bytes

        command_id, listing = None, requests.listing
        if batch.count:
            named = named_key(stream, key)
            command_id = command.ulid(batch.served, context.random)
            payload = command.command(command_id, stream.name, named, batch, listing.entries())
            context.send(Outgoing(stream.name, key, stream.publish.fill(named), payload))
        rule = self.scheduler.rule
        served = Served(stream.name, command_id, batch, listing.stamps, stream.policy, rule)
        context.effects.served.append(served)
        return batch

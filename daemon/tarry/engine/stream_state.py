"""One running stream: the scheduler decides, and this module keeps the journal in step with it."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

from msgspec.json import encode

from tarry.config.settings import Fields, Stream
from tarry.core.batch import Batch, Cause, Reason
from tarry.core.costs.model import Footprint, Location
from tarry.core.gate import Place
from tarry.core.policies.base import Memory
from tarry.core.scheduler import Scheduler
from tarry.core.tuning import Tuning
from tarry.core.values import BadValueError
from tarry.engine.commands.encode import encode_command, encode_entry, frame_size, retimed, ulid
from tarry.engine.commands.lifecycle import Lifecycle
from tarry.engine.context import EngineContext
from tarry.engine.effects import Served
from tarry.engine.inbound.dedupe import SeenIds, digest
from tarry.engine.inbound.router import Key, Request
from tarry.engine.learning import Learning
from tarry.engine.limits import REPEAT_TIME
from tarry.engine.open_batch import OpenBatch, OpenBatches
from tarry.engine.records import Arrival, CommandRecord, Definition, Due, Flushed

TRAIL = 512


class StreamState:
    """One stream's scheduler, and an `OpenBatch` for each key that the scheduler has open."""

    def __init__(
        self,
        stream: Stream,
        context: EngineContext,
        commands: Lifecycle,
        seen: SeenIds,
        memory: Memory,
    ) -> None:
        self.stream = stream
        self.seen = seen
        self.learning = Learning(stream, memory, context.changes)
        self.scheduler = Scheduler(
            self.learning.model, stream.policy, stream.caps, self.learning.memory
        )
        self.batches = OpenBatches(stream.key_names)
        self.queue = commands.queue_for(stream)
        self.queue.on_done = self._learn
        if stream.start_limits:  # Otherwise no batch is ever held.
            self.scheduler.use(self.queue.gate)
        self.pending = 0
        self.memory_bytes = 0
        self.accepted = 0  # Requests accepted since the engine last read this count.
        # The latest arrivals, for the live page: stamp, key, and the deadline after it.
        self.trail: deque[tuple[int, Key, int]] = deque(maxlen=TRAIL)
        self._context = context
        self._commands = commands
        self._unsaved: dict[OpenBatch, Key] = {}
        self._key_of: dict[str, Key] = {}  # The key of each pending request, by its identity.
        self._max_bytes = cast(int, stream.caps.max_bytes)
        self._frame = frame_size(stream.name, stream.key_names, bool(stream.start_limits))
        self._lists = stream.keep != "none"
        self._needs_payload = self._lists or stream.fields != Fields()
        # The `since` and the record number of each definition in the journal, oldest first.
        self._definitions: deque[tuple[int, int]] = deque()
        self._save_definition(since=0)
        self.save_memory()

    def reconfigure(self, stream: Stream, now: int) -> None:
        """Apply a config that puts the same requests into the same batches.

        Open batches keep the policy and the caps that they opened under.
        """
        old = self.stream
        policy = old.policy if old.policy == stream.policy else stream.policy
        self.stream = replace(stream, cost=old.cost, policy=policy)
        if self.batches and (old.policy, old.caps) != (policy, stream.caps):
            self._save_definition(since=now)
        elif stream.definition != old.definition:
            since, number = self._definitions.pop()
            self._context.changes.drop(number)
            self._save_definition(since)
        self.learning.reconfigure(self.stream)
        self._retune()
        self.save_memory()
        self.refit()

    def refit(self) -> None:
        """Recompute the size to which each open batch may grow, after a size limit has changed."""
        for batch in self.batches.values():
            self._fit(batch)

    def identity(self, key: Key, request_id: str | int) -> str:
        """The text that distinguishes a request from all others in the stream."""
        if self.stream.dedupe_by == "key":
            return encode([*key, str(request_id)]).decode()
        return str(request_id)

    def is_duplicate(self, identity: str, now: int) -> bool:
        self.forget(now)
        return identity in self._key_of or digest(identity) in self.seen

    def forget(self, now: int) -> None:
        """Drop the ids, attempts and old definitions that no longer count."""
        window = self.stream.dedupe_window
        expecting_repeats = now < self._context.heard_since + min(window, REPEAT_TIME)
        self.seen.forget(0 if expecting_repeats else now - window)
        self.queue.recent.forget(now)
        definitions = self._definitions
        while len(definitions) > 1 and not self._has_batch_from(definitions[1][0]):
            self._context.changes.drop(definitions.popleft()[1])

    def accept(self, request: Request, identity: str, arrival: Arrival) -> None:
        """Take a new request. Raises BadValueError if it must be rejected."""
        if self.queue.full:
            raise BadValueError("too many of the stream's commands are waiting to start")
        batch, footprint = self._admit(request, identity, arrival)
        self._schedule(arrival[0], request, footprint, batch)

    def restore(
        self, request: Request, identity: str, arrival: Arrival, due: Due | None, cancelled: bool
    ) -> None:
        """Restore a request from the journal, at its own stamp. Raises BadValueError.

        Its batch gets the deadline `due` that it had, whatever the policy would choose now.
        """
        batch, footprint = self._admit(request, identity, arrival, restoring=True)
        if cancelled:
            self._withdraw(batch, identity)
        self._schedule(arrival[0], request, footprint, batch)
        if due and request.key in self.batches:
            self.scheduler.restore_deadline(request.key, *cast(tuple[int, Reason, Cause], due))

    def next_deadline(self) -> int | None:
        deadline = self.scheduler.next_deadline()
        if self.queue.gate.is_empty:
            return deadline
        timeout = self.queue.next_timeout()
        start = None if self.scheduler.gate else self.queue.gate.next_start()
        times = (deadline, timeout[0] if timeout else None, start)
        return min((time for time in times if time is not None), default=None)

    def advance(self, now: int) -> None:
        """Serve the batches due before `now`. A request at `now` can still join the others."""
        for batch in self.scheduler.due(now - 1):
            self._seal(batch)
        queue = self.queue
        gate = queue.gate
        if self.scheduler.gate is None and (queue.waiting or queue.in_flight):
            # These commands are left over from an earlier config, or are being retried by hand.
            while (time := gate.next_start()) is not None and time < now:
                gate.start(time)
        if gate.starts or queue.awaiting:
            self._commands.advance(queue)

    def flush(self, now: int, where: Mapping[str, str]) -> list[int]:
        """Serve as soon as possible each batch whose key matches `where`. Return their sizes."""
        self.advance(now)
        counts = []
        for key in self.batches.keys_with(where):
            batch = self.batches[key]
            counts.append(len(batch.listing.stamps if batch.by_id is None else batch.by_id))
            was_held = self.scheduler.open_keys[key].held
            if served := self.scheduler.hasten(key, now, "flush"):
                self._seal(served)
            elif not was_held:
                batch.records.append(self._context.changes.put(Flushed(self.stream.name, key, now)))
        return counts

    def serve(self, key: Key, now: int, reason: Reason) -> None:
        self._seal(self.scheduler.serve(key, now, reason))

    def cancel(self, now: int, identity: str) -> bool:
        self.advance(now)
        key = self._key_of.get(identity)
        if key is None:
            return False
        self._withdraw(self.batches[key], identity)
        self._context.effects.outcomes[self.stream.name, "cancelled"] += 1
        if not self.batches[key].by_id:
            self.serve(key, now, "flush")
        return True

    def save(self) -> None:
        for batch, key in self._unsaved.items():
            state = self.scheduler.open_keys[key]
            due = (state.deadline, state.reason, state.cause)
            batch.save(self.stream.name, due, self._context.changes)
        self._unsaved.clear()
        self.seen.save()

    def save_memory(self) -> None:
        self.learning.save(self.scheduler.rule.memory())

    def close(self, now: int) -> Memory:
        """Serve everything, since the config has changed."""
        self.advance(now)
        for key in [*self.batches]:
            self.serve(key, now, "reload")
        self.save()
        self.save_memory()
        for _, number in self._definitions:
            self._context.changes.drop(number)
        return self.learning.close()

    def _admit(
        self, request: Request, identity: str, arrival: Arrival, *, restoring: bool = False
    ) -> tuple[OpenBatch, Footprint]:
        """List a request in its key's batch, or in a new one if that has no room."""
        now, topic, payload = arrival
        key, context, scheduler = request.key, self._context, self.scheduler
        self.advance(now)
        entry = b""
        if self._lists:
            # Check this first, because encoding could make it six times as large.
            if len(payload) > self._max_bytes:
                raise BadValueError(
                    f"the payload has {len(payload)} bytes, and max_bytes is {self._max_bytes}"
                )
            time = now + context.first_skew
            entry = encode_entry(time, topic, payload, request.id, self.stream.payloads)
        batch = self.batches.get(key)
        tuning = scheduler.tuning if batch is None else batch.tuning
        footprint = self._priced(request.footprint, tuning)
        # A free request that goes alone neither joins its key's batch nor disturbs it.
        if not footprint.cost and scheduler.goes_alone(now, footprint, key):
            batch, before = self._fresh(key, footprint, entry, tuning), 0
        else:
            before = batch.memory_bytes if batch else 0
            if batch is None or not self._reserve(key, batch, footprint, entry):
                footprint = self._priced(request.footprint, scheduler.tuning)
                batch, before = self._open(now, key, footprint, entry, restoring), 0
        if batch.unsaved is None:
            self._unsaved[batch] = key
        batch.add(footprint, identity, entry, arrival if self._needs_payload else (now, topic, b""))
        if identity:
            self._key_of[identity] = key
        self.pending += 1
        grown = batch.memory_bytes - before
        self.memory_bytes += grown
        context.memory_bytes += grown
        return batch, footprint

    def _reserve(self, key: Key, batch: OpenBatch, footprint: Footprint, entry: bytes) -> bool:
        """Grow an open batch by a request, if its caps allow that."""
        state = self.scheduler.open_keys[key]
        if state.locations and self.scheduler.overflows(state, footprint):
            return False
        gain = state.cover.gain(footprint)
        return batch.reserve(footprint, entry, gain, batch.room) <= batch.room

    def _priced(self, footprint: Footprint, tuning: Tuning) -> Footprint:
        """Price a request again if its batch uses learned costs. The router uses the config's."""
        if tuning.model is self.stream.cost:
            return footprint
        return tuning.model.footprint(cast(Location, footprint.location))

    def _open(
        self, now: int, key: Key, footprint: Footprint, entry: bytes, restoring: bool
    ) -> OpenBatch:
        """Open a new batch for the key. If a limit requires it, serve another batch first."""
        batch = self._fresh(key, footprint, entry, self.scheduler.tuning)
        if key in self.batches or not restoring:  # `max_keys` may have been lowered since.
            obstacle = self.scheduler.make_room(now, key, footprint=footprint)
            if obstacle:
                self._seal(obstacle)
        if key in self.batches:
            self.serve(key, now, "max_bytes")
        self._fit(batch)
        self.batches.open(key, batch)
        return batch

    def _fresh(self, key: Key, footprint: Footprint, entry: bytes, tuning: Tuning) -> OpenBatch:
        """Make an empty batch with room for a request."""
        batch = OpenBatch(self.stream, key, self._frame, tuning)
        room = self._room(batch, self._context.max_packet)
        size = batch.reserve(footprint, entry, tuning.model.cover().gain(footprint), room)
        if size > room:
            raise BadValueError(
                f"the request needs a command of {size} bytes, and max_bytes or the broker "
                f"allows {room}"
            )
        return batch

    def _fit(self, batch: OpenBatch) -> None:
        room = self._room(batch, self._context.max_packet)
        if safe_packet := self._context.safe_packet:
            room = min(room, self._room(batch, safe_packet))
        batch.room = self.stream.full_at(room)

    def _room(self, batch: OpenBatch, packet: int | None) -> int:
        if packet is None or batch.header is None:
            return self._max_bytes
        return min(self._max_bytes, packet - batch.header)

    def _schedule(self, now: int, request: Request, footprint: Footprint, batch: OpenBatch) -> None:
        key, scheduler = request.key, self.scheduler
        served = scheduler.add(now, footprint, key, 0, request.max_wait)
        if served is None and request.urgent:
            served = scheduler.hasten(key, now, "urgent")
        if served is None:
            self.trail.append((now, key, scheduler.open_keys[key].deadline))
        else:
            self.trail.append((now, key, now))
            self._seal(served, batch)

    def _withdraw(self, batch: OpenBatch, identity: str) -> None:
        del self._key_of[identity]
        batch.cancel(self.stream.name, identity, self._context.changes)
        self.pending -= 1

    def _seal(self, batch: Batch, requests: OpenBatch | None = None) -> None:
        """Swap a batch's pending records for its command, within one transaction."""
        stream = self.stream
        context = self._context
        key = cast(Key, batch.key)
        requests = requests or self.batches[key]
        # Otherwise this was a free request that was served alone.
        if self.batches.get(key) is requests:
            self.batches.close(key)
        self._unsaved.pop(requests, None)
        requests.drop_records(context.changes)
        for identity in requests.by_id or ():
            del self._key_of[identity]
        place = (batch.served - batch.held, batch.opened)
        batch = requests.without_cancelled(stream, batch)
        self.pending -= batch.count
        self.memory_bytes -= requests.memory_bytes
        context.memory_bytes -= requests.memory_bytes

        command_id = None
        if batch.count:
            record = self._write_command(batch, requests.listing.entries(), place)
            command_id = record.id
            self._commands.add(stream, record)
        elif self.scheduler.gate:
            self.scheduler.gate.withdraw(key)
        tuning = requests.tuning
        stamps = requests.listing.stamps
        context.effects.served.append(
            Served(stream.name, command_id, batch, stamps, tuning.policy, tuning.rule)
        )

    def _write_command(self, batch: Batch, entries: Sequence[bytes], place: Place) -> CommandRecord:
        stream, context = self.stream, self._context
        key = stream.named(cast(Key, batch.key))
        if step := context.skew - context.first_skew:
            entries = [retimed(entry, step) for entry in entries]
        command_id = ulid(batch.served + context.skew, context.random)
        can_hold = self.scheduler.gate is not None
        payload = encode_command(
            command_id, stream.name, key, batch, entries, context.skew, can_hold
        )
        counts = self.learning.learner.counts(batch) if self.learning.learner else ()
        return CommandRecord(
            stream.name, key, command_id, batch.opened, batch.served, batch.service_cost, counts,
            payload, place,
        )  # fmt: skip

    def _save_definition(self, since: int) -> None:
        record = Definition(self.stream.name, self.stream.definition, {}, since)
        self._definitions.append((since, self._context.changes.put(record)))

    def _has_batch_from(self, time: int) -> bool:
        """Whether a batch that opened at this time, or before it, is still open."""
        oldest = next(iter(self.scheduler.open_keys.values()), None)
        return oldest is not None and oldest.opened <= time

    def _learn(self, done: CommandRecord, took: int) -> None:
        self.scheduler.rule.done(done.service_cost, took)
        if self.learning.learner:
            self.learning.learner.observe(done.counts, took, lazily=not self.stream.learn)
            self._retune()

    def _retune(self) -> None:
        tuning, wanted = (
            self.scheduler.tuning,
            (self.learning.model, self.stream.policy, self.stream.caps),
        )
        if (tuning.model, tuning.policy, tuning.caps) != wanted:
            self.scheduler.retune(*wanted)

"""One stream at work: its scheduler decides, and this keeps commands and journal in step."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import cast

from msgspec.json import encode

from tarry.config.settings import Fields, Stream
from tarry.core.batch import Batch, Reason
from tarry.core.model import BadLocationError, Footprint
from tarry.core.policies import Memory
from tarry.core.scheduler import Scheduler
from tarry.streams import command
from tarry.streams.desk import Desk
from tarry.streams.draft import NAME_BYTES, REQUEST_BYTES, Draft, id_bytes, named_key
from tarry.streams.effects import Served
from tarry.streams.limits import REPEAT_TIME
from tarry.streams.records import Cancelled, Definition, Outgoing, Pending
from tarry.streams.router import Key, Rejection, Request
from tarry.streams.seen import SeenIds, digest

TRAIL = 512
_FREE_NAMES = 4  # BATCH_BYTES covers a batch's first few


class Flow:
    def __init__(self, stream: Stream, desk: Desk, seen: SeenIds, memory: Memory) -> None:
        self.stream = stream
        self.seen = seen
        self.scheduler = Scheduler(stream.cost, stream.policy, stream.caps, memory)
        self.pending = 0
        self.held = 0
        self.accepted = 0  # since the last `save`
        # The latest arrivals, for the live page: stamp, key, and the deadline after it.
        self.trail: deque[tuple[int, Key, int]] = deque(maxlen=TRAIL)
        self._desk = desk
        self._drafts: dict[Key, Draft] = {}
        self._unsaved: dict[Key, Pending] = {}
        self._key_of: dict[str, Key] = {}  # of each pending id
        self._max_bytes = cast(int, stream.caps.max_bytes)
        self._frame = command.frame_size(stream.name, stream.key_names)
        self._lists = stream.keep != "none"
        self._needs_payload = self._lists or stream.fields != Fields()
        self._memory = {**memory, **self.scheduler.rule.memory()}
        self._definition = desk.ledger.put(Definition(stream.name, stream.definition, self._memory))

    def is_duplicate(self, request_id: str, now: int) -> bool:
        self.forget_ids(now)
        return request_id in self._key_of or digest(request_id) in self.seen

    def forget_ids(self, now: int) -> None:
        window = self.stream.dedupe_window
        expecting_repeats = now < self._desk.heard_since + min(window, REPEAT_TIME)
        self.seen.forget(0 if expecting_repeats else now - window)

    def accept(
        self, now: int, request: Request, topic: str, payload: bytes, *, cancelled: bool = False
    ) -> Rejection | None:
        """Put a request into its batch. Recovery marks those that were `cancelled` later."""
        key, footprint, scheduler = request.key, request.footprint, self.scheduler
        self.advance(now)
        if self._lists and len(payload) > self._max_bytes:  # encoded, it could take six times that
            reason = f"the payload has {len(payload)} bytes, and max_bytes is {self._max_bytes}"
            return Rejection(self.stream, reason)
        entry = command.entry(now, topic, payload, request.id) if self._lists else b""
        try:
            draft = self._place(now, key, footprint, entry)
        except BadLocationError as error:
            return Rejection(self.stream, str(error))
        draft.listing.add(now, footprint.location, entry)
        self.pending += 1
        if footprint.cost:
            self._journal(draft, key, now, topic, payload if self._needs_payload else b"", entry)
        if draft.by_id is not None:
            request_id = str(request.id)
            draft.by_id[request_id] = now, footprint, entry
            self._key_of[request_id] = key
            self._hold(draft, id_bytes(request_id, footprint))
            if cancelled:
                self._withdraw(request_id)

        batch = scheduler.add(now, footprint, key, 0, request.max_wait)
        if batch is None and request.urgent:
            batch = scheduler.serve(key, now, "urgent")
        if batch is None:
            self.trail.append((now, key, scheduler.lanes[key].deadline))
        else:
            self.trail.append((now, key, now))
            self._seal(batch, None if footprint.cost else draft)
        return None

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
        keys = [key for key in self._drafts if wanted <= named_key(self.stream, key).items()]
        return [self._seal(self.scheduler.serve(key, now, reason)) for key in keys]

    def serve_oldest(self, now: int) -> None:
        self._seal(self.scheduler.serve(next(iter(self.scheduler.lanes)), now, "max_bytes"))

    def cancel(self, now: int, request_id: str) -> bool:
        self.advance(now)
        key = self._key_of.get(request_id)
        if key is None:
            return False
        self._withdraw(request_id)
        if not self._drafts[key].by_id:
            self._seal(self.scheduler.serve(key, now, "flush"))
        return True

    def save(self) -> None:
        """Journal what is new: one record for each batch, however many requests it gained."""
        put = self._desk.ledger.put
        for key, record in self._unsaved.items():
            self._drafts[key].records.append(put(record))
        self._unsaved.clear()
        self.seen.save()
        if self.accepted:
            self._desk.effects.outcomes[self.stream.name, "accepted"] += self.accepted
            self.accepted = 0

    def adopt(self, key: Key, number: int, record: Pending) -> bool:
        """In recovery: keep the journal's record, if `save` would only write the same again."""
        if self._unsaved.get(key) != record:
            return False
        del self._unsaved[key]
        self._drafts[key].records.append(number)
        return True

    def save_memory(self) -> Memory:
        memory = {**self._memory, **self.scheduler.rule.memory()}
        if memory != self._memory:
            self._memory = memory
            record = Definition(self.stream.name, self.stream.definition, memory)
            self._definition = self._desk.ledger.replace(self._definition, record)
        return memory

    def close(self, now: int) -> Memory:
        """Serve everything, since the config has changed."""
        self.serve(now, "reload")
        self.save()
        memory = self.save_memory()
        self._desk.ledger.drop(self._definition)
        return memory

    def _place(self, now: int, key: Key, footprint: Footprint, entry: bytes) -> Draft:
        """Reserve room for a request, serving any batch that stands in its way."""
        # A free request goes alone, so it neither joins its key's batch nor disturbs it.
        draft = self._drafts.get(key) if footprint.cost else None
        if draft is not None:
            gains = self.scheduler.lanes[key].cover.gains(footprint)
            size = draft.size + draft.listing.growth(footprint.location, entry)
            size += len(encode(gains)) if gains else 0
            if size <= self._room(draft):
                draft.size = size
                if gains:
                    self._hold_names(draft, gains)
                return draft

        fresh = Draft(self.stream, key, self._frame)
        fresh.size += fresh.listing.growth(footprint.location, entry)
        gains = self.stream.cost.cover().gains(footprint)
        fresh.size += len(encode(gains))
        if fresh.size > self._room(fresh):
            raise BadLocationError(
                f"the request needs a command of {fresh.size} bytes, and max_bytes or the broker "
                f"allows {self._room(fresh)}"
            )
        if draft is not None:
            self._seal(self.scheduler.serve(key, now, "max_bytes"))
        if footprint.cost:
            if oldest := self.scheduler.make_room(now, key):
                self._seal(oldest)
            self._drafts[key] = fresh
            if len(gains) > _FREE_NAMES:
                self._hold_names(fresh, gains[_FREE_NAMES:])
        return fresh

    def _room(self, draft: Draft) -> int:
        most, packet = self._max_bytes, self._desk.max_packet
        return most if packet is None else min(most, packet - draft.header)

    def _journal(
        self, draft: Draft, key: Key, now: int, topic: str, payload: bytes, entry: bytes
    ) -> None:
        record = self._unsaved.get(key)
        if record is None:
            record = self._unsaved[key] = Pending(self.stream.name, [])
        record.requests.append((now, topic, payload))
        self._hold(draft, REQUEST_BYTES + max(len(entry), len(topic) + len(payload)))

    def _hold_names(self, draft: Draft, names: Sequence[str]) -> None:
        self._hold(draft, NAME_BYTES * len(names) + sum(map(len, names)))

    def _hold(self, draft: Draft, held: int) -> None:
        draft.held += held
        self.held += held
        self._desk.held += held

    def _withdraw(self, request_id: str) -> None:
        draft = self._drafts[self._key_of.pop(request_id)]
        assert draft.by_id is not None
        stamp, _, _ = draft.by_id.pop(request_id)
        draft.records.append(self._desk.ledger.put(Cancelled(self.stream.name, stamp, request_id)))
        self.pending -= 1

    def _seal(self, batch: Batch, draft: Draft | None = None) -> Batch:
        """Swap a batch's pending records for its command, within one transaction."""
        stream, desk, key = self.stream, self._desk, cast(Key, batch.key)
        if draft is None:
            draft = self._drafts.pop(key)
            self._unsaved.pop(key, None)
        for number in draft.records:
            desk.ledger.drop(number)
        for request_id in draft.by_id or ():
            del self._key_of[request_id]
        batch = draft.without_cancelled(stream, batch)
        self.pending -= batch.count
        self.held -= draft.held
        desk.held -= draft.held

        command_id = None
        if batch.count:
            named = named_key(stream, key)
            command_id = command.ulid(batch.served, desk.random)
            payload = command.command(
                command_id, stream.name, named, batch, draft.listing.entries()
            )
            desk.send(Outgoing(stream.name, key, stream.publish.fill(named), payload))
        stamps, rule = draft.listing.stamps, self.scheduler.rule
        served = Served(stream.name, command_id, batch, stamps, stream.policy, rule)
        desk.effects.served.append(served)
        return batch

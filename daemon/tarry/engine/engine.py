"""The engine over all streams and keys: messages and the time go in, effects come out."""

from collections.abc import Mapping
from operator import attrgetter
from random import Random
from typing import Any

from tarry.config.settings import Settings, Stream
from tarry.config.shards import Shard
from tarry.config.stream import stored_stream
from tarry.core.durations import SECOND
from tarry.core.policies.base import Memory
from tarry.core.values import BadValueError
from tarry.engine.context import EngineContext
from tarry.engine.effects import Effects
from tarry.engine.inbound.control import Order, read_order
from tarry.engine.inbound.dedupe import SeenIds, digest
from tarry.engine.inbound.router import Rejection, Request, Router
from tarry.engine.open_batch import BATCH_BYTES
from tarry.engine.outbound import notices
from tarry.engine.records import ChangeBuffer, Definition, Filters, Outgoing, Stamp
from tarry.engine.recovery import Recovered
from tarry.engine.stream_state import StreamState

_MEMORY_INTERVAL = 10 * SECOND


class Engine:
    """The state of every stream.

    Times never go back, and start no earlier than the journal's last stamp.
    With a `shard`, the engine serves that one alone; otherwise every stream.
    """

    def __init__(
        self,
        settings: Settings,
        recovered: Recovered,
        now: int,
        random: Random,
        shard: Shard | None = None,
    ) -> None:
        self.shard = shard
        self.states: dict[str, StreamState] = {}
        self.filters: list[str] = []  # to subscribe to
        self.resumed = bool(recovered.filters)  # whether the journal is from an earlier run
        self._settings = settings
        self._most_bytes = settings.state.max_pending_bytes
        self._control = settings.mqtt.topic("control")
        self._context = EngineContext(ChangeBuffer(recovered.last_number), random, settings.mqtt)
        self._changes = self._context.changes
        self._seen: dict[str, SeenIds] = {}
        self._memories: dict[str, Memory] = {}
        self._subscribed = set(recovered.filters)
        self._filters_record: int | None = None
        self._stamp_record: int | None = None
        self._received = False
        self._now = self._memory_saved = now
        self.expect_repeats(now)
        self._recover(recovered)
        self.configure(settings.streams, now)

    @property
    def room(self) -> int:
        """What the open batches leave of `max_pending_bytes`. Many keys can take it below 0."""
        batches = sum(len(state.scheduler.open_keys) for state in self.states.values())
        return self._most_bytes - self._context.memory_bytes - BATCH_BYTES * batches

    @property
    def stale_filters(self) -> list[str]:
        """Those of an earlier config, which the broker's session may still hold."""
        return sorted(self._subscribed - {*self.filters})

    def next_deadline(self) -> int | None:
        deadlines = (state.scheduler.next_deadline() for state in self.states.values())
        return min((deadline for deadline in deadlines if deadline is not None), default=None)

    def receive(self, now: int, topic: str, payload: bytes, retained: bool = False) -> None:
        self._now, self._received = now, True
        if topic == self._control:
            if not retained:  # it would be obeyed again at every start
                self._obey(now, read_order(payload, self._streams))
            return
        request = self._router.route(topic, payload)
        stream = request.stream
        if retained and not (stream and stream.accept_retained):
            self._context.effects.outcomes[stream.name if stream else "", "retained"] += 1
        elif isinstance(request, Rejection):
            self._context.reject(now, request, topic, payload)
        else:
            self._accept(now, request, topic, payload)

    def advance(self, now: int) -> None:
        """Serve what was due before `now`."""
        self._now = now
        for state in self.states.values():
            state.advance(now)
            state.forget_ids(now)
        if now - self._memory_saved >= _MEMORY_INTERVAL:
            self.save_memories()

    def configure(self, streams: Mapping[str, Stream], now: int) -> None:
        """Unchanged streams go on as they are. The batches of the others are served now."""
        self.advance(now)
        self._streams = streams
        own = {n: it for n, it in streams.items() if not self.shard or self.shard.stream == n}
        for name, state in [*self.states.items()]:
            if name not in own or own[name].definition != state.stream.definition:
                self._memories[name] = self.states.pop(name).close(now)
        self.states = {name: self.states.get(name) or self._start(it) for name, it in own.items()}
        for name in self._seen.keys() - own.keys():
            self._seen.pop(name).forget(now + 1)
        embedded = self._settings.broker is not None
        self._router = Router((state.stream for state in self.states.values()), embedded=embedded)
        self.filters = [self._control, *(self._filter(stream) for stream in own.values())]
        self._save_filters(self._subscribed | {*self.filters})

    def expect_repeats(self, now: int) -> None:
        """Forget no id for a while: however long an outage was, what it left unacknowledged comes
        again only now."""
        self._context.heard_since = now

    def limit_packets(self, max_packet: int | None) -> None:
        self._context.max_packet = max_packet

    def unsubscribed(self, filters: list[str]) -> None:
        self._save_filters((self._subscribed - {*filters}) | {*self.filters})

    def delivered(self, number: int) -> None:
        """The broker has taken this message of the outbox."""
        self._changes.drop(number)

    def save_memories(self) -> None:
        self._memory_saved = self._now
        for state in self.states.values():
            state.save_memory()

    def drain(self) -> Effects:
        for state in self.states.values():
            state.save()
        # Whatever was received gets a commit, even a duplicate: only an owner may acknowledge.
        if self._received or self._changes.changed:
            self._stamp_record = self._changes.replace(self._stamp_record, Stamp(self._now))
        self._received = False
        return self._context.clear()

    def _accept(self, now: int, request: Request, topic: str, payload: bytes) -> None:
        state = self.states[request.stream.name]
        if request.id is not None and state.is_duplicate(str(request.id), now):
            self._context.effects.outcomes[request.stream.name, "duplicate"] += 1
            return
        try:
            state.accept(now, request, topic, payload)
        except BadValueError as error:
            self._context.reject(now, Rejection.of(request.stream, error), topic, payload)
            return
        state.accepted += 1
        if request.id is not None:
            state.seen.add(digest(str(request.id)), now)
        if self._context.memory_bytes > self._most_bytes:
            self.advance(now)
            while self._context.memory_bytes > self._most_bytes:
                max(self.states.values(), key=attrgetter("memory_bytes")).serve_oldest(now)

    def _obey(self, now: int, order: Order) -> None:
        outcome: dict[str, Any] = {}
        if self.shard:
            addressees = order.addressees(self._streams)
            if self.shard not in addressees:
                return
            outcome = {"shard": str(self.shard), "shards": len(addressees)}
        states = [
            f
            for f in self.states.values()
            if not order.stream or order.stream.name == f.stream.name
        ]
        if order.error:
            outcome["error"] = order.error
        elif order.op == "flush":
            served = [batch for state in states for batch in state.serve(now, "flush", order.key)]
            outcome |= {"batches": len(served), "requests": sum(batch.count for batch in served)}
        elif states and states[0].cancel(now, order.id):
            self._context.effects.outcomes[states[0].stream.name, "cancelled"] += 1
            outcome["requests"] = 1
        else:
            outcome["error"] = "no pending request has this id; it may have been served"
        topic = self._settings.mqtt.topic("reply")
        self._context.send(Outgoing(None, (), topic, notices.reply(order, outcome)))

    def _recover(self, recovered: Recovered) -> None:
        """Feed the pending requests back, with their stamps, under the config that took them."""
        for number in recovered.superseded:
            self._changes.drop(number)
        self._context.effects.outgoing, recovered.outbox = recovered.outbox, []
        for number, record in recovered.seen:
            self._seen_by(record.stream).restore(number, record)
        recovered.seen.clear()
        for definition in recovered.definitions:
            name = definition.stream
            self._memories[name] = definition.memory
            if name in recovered.pending:
                self.states[name] = self._start(self._defined_by(definition))
                recovered.refill(self.states[name], self._context)

    def _defined_by(self, definition: Definition) -> Stream:
        stream = self._settings.streams.get(definition.stream)
        if stream and stream.definition == definition.table:
            return stream
        return stored_stream(definition.stream, definition.table, self._settings.folder)

    def _start(self, stream: Stream) -> StreamState:
        memory = self._memories.pop(stream.name, {})
        return StreamState(stream, self._context, self._seen_by(stream.name), memory)

    def _seen_by(self, name: str) -> SeenIds:
        if name not in self._seen:
            self._seen[name] = SeenIds(name, self._changes)
        return self._seen[name]

    def _filter(self, stream: Stream) -> str:
        if self.shard and stream.shard_by and self.shard.value is not None:
            return stream.subscribe.mqtt({stream.shard_by: self.shard.value})
        return stream.subscribe.mqtt()

    def _save_filters(self, filters: set[str]) -> None:
        self._subscribed = filters
        self._filters_record = self._changes.replace(self._filters_record, Filters(sorted(filters)))

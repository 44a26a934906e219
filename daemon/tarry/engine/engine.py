"""The engine over all streams and keys: messages and the time go in, effects come out."""

from collections.abc import Collection, Iterable, Mapping
from itertools import chain
from operator import attrgetter
from random import Random
from typing import Any

from tarry.config.settings import Settings, Shard, Stream
from tarry.config.stream.keys import keeps_batches_open
from tarry.config.stream.wiring import filters_of
from tarry.core.durations import SECOND
from tarry.core.heap import KeyedHeap
from tarry.core.policies.base import Memory
from tarry.core.values import BadValueError
from tarry.engine import notices, orders
from tarry.engine.commands.deliveries import Deliveries
from tarry.engine.commands.lifecycle import Lifecycle
from tarry.engine.context import EngineContext
from tarry.engine.effects import Effects
from tarry.engine.inbound.control import Order, read_order
from tarry.engine.inbound.dedupe import SeenIds, digest
from tarry.engine.inbound.router import Filtered, Rejection, Request, Router
from tarry.engine.open_batch import BATCH_BYTES
from tarry.engine.records import Arrival, ChangeBuffer, Filters, Stamp
from tarry.engine.recovery import Recovered, defined_by
from tarry.engine.stream_state import StreamState

_MEMORY_INTERVAL = 10 * SECOND


class Subscriptions:
    """The filters that one broker session should have, and those that it may still have."""

    def __init__(self, held: Iterable[str]) -> None:
        self.wanted: list[str] = []
        # Each filter is in the journal from before its subscription until after its removal.
        self.held = set(held)

    @property
    def stale(self) -> list[str]:
        """The filters of an earlier config."""
        return sorted(self.held - {*self.wanted})

    def want(self, filters: list[str]) -> None:
        self.wanted = filters
        self.held.update(filters)

    def let_go(self, filters: list[str]) -> None:
        self.held = (self.held - {*filters}) | {*self.wanted}


class _Alarms:
    """The streams, ordered by their next deadline, so that a step spends no time on idle ones.

    Deadlines mostly move later. So an alarm may be early, and is corrected when it reaches the top.
    """

    def __init__(self, states: Iterable[StreamState] = ()) -> None:
        self.touched = dict.fromkeys(states)  # The streams whose deadline may have moved earlier.
        self._heap: KeyedHeap[StreamState, tuple[int, str]] = KeyedHeap()

    def first(self) -> tuple[int, StreamState] | None:
        for state in self.touched:
            deadline = state.next_deadline()
            alarm = self._heap.get(state)
            if deadline is not None and (alarm is None or deadline < alarm[0]):
                self._heap.set(state, (deadline, state.stream.name))
        self.touched.clear()
        while first := self._heap.first():
            (alarm_time, name), state = first
            deadline = state.next_deadline()
            if deadline == alarm_time:
                return alarm_time, state
            if deadline is None:
                self._heap.discard(state)
            else:
                self._heap.set(state, (deadline, name))
        return None


class Engine:
    """The state of every stream.

    The times that are passed in must never go back, and must start no earlier than the journal's
    last stamp. With a `shard`, the engine serves only that shard. Otherwise it serves every stream.
    """

    def __init__(
        self,
        settings: Settings,
        recovered: Recovered,
        now: int,
        random: Random,
        shard: Shard | None = None,
        skew: int = 0,
    ) -> None:
        self.shard = shard
        self._shard_value = shard.value if shard else None
        self.states: dict[str, StreamState] = {}
        self.resumed = bool(recovered.filters)  # Whether the journal is from an earlier run.
        self.requests = Subscriptions(recovered.filters)
        self.reports = Subscriptions(recovered.done_filters)
        self._changes = ChangeBuffer(recovered.last_number)
        self._context = EngineContext(self._changes, random, settings.mqtt, skew)
        self.commands = Lifecycle(self._context)
        self.deliveries = Deliveries(self.commands, self._context)
        self.stopping = False
        self._heard: Collection[str] | None = None  # The `done` filters in force. None means all.
        self._settings = settings
        self._most_bytes = settings.state.max_pending_bytes
        self._control = settings.mqtt.topic("control")
        self._alarms = _Alarms()
        self._unsaved: dict[StreamState, None] = {}  # This is used as an ordered set.
        self._seen: dict[str, SeenIds] = {}
        self._memories: dict[str, Memory] = {**recovered.memories}
        self._filters_record: int | None = None
        self._stamp_record: int | None = None
        self._received = False
        self._context.now = self._memory_saved = self._swept = now
        self.expect_repeats(now)
        self._recover(recovered)
        self.configure(settings.streams, now)

    @property
    def filters(self) -> list[str]:
        """The topic filters to subscribe to."""
        return self.requests.wanted

    @property
    def stale_filters(self) -> list[str]:
        return self.requests.stale

    @property
    def skew(self) -> int:
        """Wall-clock time minus stamp time, in microseconds."""
        return self._context.skew

    @property
    def room(self) -> int:
        """The bytes of `max_pending_bytes` that open batches do not use. This can be negative."""
        batches = sum(len(state.batches) for state in self.states.values())
        return self._most_bytes - self._context.memory_bytes - BATCH_BYTES * batches

    @property
    def must_commit(self) -> bool:
        """Whether something is waiting to be sent, or a finished command is not yet journalled."""
        context, effects = self._context, self._context.effects
        return bool(effects.outgoing or effects.attempts or effects.withdrawn or context.urgent)

    @property
    def has_changes(self) -> bool:
        """Whether `drain` would give anything to commit."""
        return self._received or self._changes.changed

    @property
    def is_rendering(self) -> bool:
        """Whether some command's rendering needs another turn."""
        return self.commands.turns.busy and not self.stopping

    @property
    def wanted(self) -> list[int]:
        """The numbers of the records to read from the journal and pass to `supply`."""
        return self._context.wanted

    def supply(self, now: int, asked: list[int], rows: Mapping[int, bytes]) -> None:
        self.advance(now)
        self._context.supply(asked, rows)
        self._touch(self.states)

    def next_deadline(self) -> int | None:
        first = self._alarms.first()
        deadline = first[0] if first else None
        if self.is_rendering and (deadline is None or deadline > self._context.now):
            return self._context.now
        return deadline

    def receive(self, now: int, topic: str, payload: bytes, retained: bool = False) -> None:
        context = self._context
        context.now, self._received = now, True
        if topic == self._control:
            if not retained:  # A retained order would be carried out again at every start.
                self._obey(now, read_order(payload, self._streams))
            return
        for verdict in self._router.route(topic, payload):
            stream = verdict.stream
            if retained and not (stream and stream.accept_retained):
                context.effects.outcomes[stream.name if stream else "", "retained"] += 1
            elif isinstance(verdict, Request):
                self._accept(verdict, (now, topic, payload))
            elif isinstance(verdict, Filtered):
                context.effects.outcomes[verdict.stream.name, "filtered"] += 1
                if verdict.doubt:
                    context.effects.warnings.append((verdict.stream.name, verdict.doubt))
            else:
                context.reject(now, verdict, topic, payload)

    def answer(self, now: int) -> None:
        """Apply the answers in `deliveries`. Commands that they unblock start after `now`."""
        if self.deliveries.has_answers:
            self.advance(now)
            self._touch(self.deliveries.apply())

    def advance(self, now: int) -> None:
        """Serve the batches that were due before `now`."""
        self._context.now = now
        if self.is_rendering:
            self._touch(name for name in self.commands.turns.run() if name in self.states)
        while (first := self._alarms.first()) and first[0] < now:
            first[1].advance(now)
            self._alarms.touched[first[1]] = None
        if now - self._swept >= SECOND:
            self._swept = now
            for state in self.states.values():
                state.forget(now)
        if now - self._memory_saved >= _MEMORY_INTERVAL:
            self.save_memories()

    def configure(self, streams: Mapping[str, Stream], now: int) -> None:
        """Apply a reload. If the change affects a stream's open batches, they are served now."""
        self.advance(now)
        self._count()
        self._streams = streams
        own = self._own(streams)
        self.commands.reconfigure(own)  # First, so that the last commands follow the new config.
        for name, state in [*self.states.items()]:
            if name in own and keeps_batches_open(state.stream, own[name]):
                state.reconfigure(own[name], now)
            else:
                self._memories[name] = self.states.pop(name).close(now)
        for name in sorted(self.commands.queues.keys() - own.keys()):
            self.commands.remove_stream(name)
        for name in self._seen.keys() - own.keys():
            self._seen.pop(name).forget(now + 1)
        self.states = {name: self.states.get(name) or self._start(it) for name, it in own.items()}
        self._alarms = _Alarms(self.states.values())

        running = [state.stream for state in self.states.values()]
        self._router = Router(running, embedded=self._settings.broker is not None)
        self.deliveries.router = self._router
        self.requests.want([self._control, *filters_of(running, self._shard_value)])
        self.reports.want([*chain(*(it.done_filters(self._shard_value) for it in running))])
        self._save_filters()
        self.listen(self._heard)
        self._context.urgent = True

    def stop(self) -> None:
        """Start no more attempts, since the daemon would only have to end them."""
        self.stopping = True
        self.listen(self._heard)

    def expect_repeats(self, now: int) -> None:
        """Keep every id for a while, because the broker is about to redeliver messages.

        However long an outage lasted, the messages that it left unacknowledged arrive only now.
        """
        self._context.heard_since = now

    def limit_packets(self, max_packet: int | None) -> None:
        self._context.max_packet = max_packet
        for state in self.states.values():
            state.refit()

    def prefer_packets(self, safe_packet: int | None) -> None:
        """Close batches at this size. A single request that is larger is still accepted."""
        if safe_packet != self._context.safe_packet:
            self._context.safe_packet = safe_packet
            self.limit_packets(self._context.max_packet)

    def set_skew(self, skew: int) -> None:
        """Set the wall-clock time minus the stamp time, in microseconds."""
        self._context.skew = skew
        self._context.urgent = True
        self._received = True

    def unsubscribed(self, filters: list[str], session: Subscriptions | None = None) -> None:
        (session or self.requests).let_go(filters)
        self._save_filters()

    def listen(self, filters: Collection[str] | None) -> None:
        """Set the filters on which reports arrive. A stream whose `done` is missing is held."""
        self._heard = filters
        for state in self.states.values():
            wanted = state.stream.done_filters(self._shard_value)
            deaf = filters is not None and any(it not in filters for it in wanted)
            state.queue.gate.pause(self._context.now, deaf or self.stopping)
        self._touch(self.states)

    def save_memories(self) -> None:
        self._memory_saved = self._context.now
        for state in self.states.values():
            state.save_memory()

    def report(self) -> Effects:
        """Take the effects for monitoring. Effects that need a commit wait for `drain`."""
        self._count()
        self.commands.turns.begin_turn()
        return self._context.take_report()

    def drain(self) -> Effects:
        self._count()
        self.commands.turns.begin_turn()
        for state in self._unsaved:
            state.save()
        self._unsaved.clear()
        # Every received message gets a commit, even a duplicate, because the commit proves that
        # this worker still owns the shard and may acknowledge the message.
        if self.has_changes:
            stamp = Stamp(self._context.now, self._context.skew)
            self._stamp_record = self._changes.replace(self._stamp_record, stamp)
        self._received = False
        return self._context.take()

    def _accept(self, request: Request, arrival: Arrival) -> None:
        context = self._context
        state = self.states[request.stream.name]
        now = arrival[0]
        identity = "" if request.id is None else state.identity(request.key, request.id)
        if identity and state.is_duplicate(identity, now):
            context.effects.outcomes[request.stream.name, "duplicate"] += 1
            return
        self._alarms.touched[state] = self._unsaved[state] = None
        try:
            state.accept(request, identity, arrival)
        except BadValueError as error:
            context.reject(now, Rejection.of(request.stream, error), *arrival[1:])
            return
        state.accepted += 1
        if identity:
            state.seen.add(digest(identity), now)
        if request.warning:
            context.effects.warnings.append((request.stream.name, request.warning))
        if context.memory_bytes > self._most_bytes:
            self.advance(now)
            while context.memory_bytes > self._most_bytes:
                largest = max(self.states.values(), key=attrgetter("memory_bytes"))
                largest.serve(next(iter(largest.batches)), now, "max_bytes")
                self._alarms.touched[largest] = None

    def _obey(self, now: int, order: Order) -> None:
        whose: dict[str, Any] = {}
        if self.shard:
            if not (replies := order.replies(self.shard, self._streams)):
                return
            whose = {"shard": str(self.shard), "shards": replies}
        topic = self._settings.mqtt.topic("reply")

        def reply(outcome: dict[str, Any]) -> None:
            self._context.notify(topic, notices.reply(order, whose | outcome))

        states = self.states
        if order.stream:
            states = {name: states[name] for name in [order.stream.name] if name in states}
        if order.error:
            reply({"error": order.error})
        elif order.op == "failed":
            self.advance(now)
            overhead = len(topic.encode()) + len(notices.reply(order, whose))
            orders.manage_failed(order, self.commands, self._context, reply, overhead)
        else:
            reply((orders.flush if order.op == "flush" else orders.cancel)(now, order, states))
        self._touch(states)

    def _recover(self, recovered: Recovered) -> None:
        """Restore the journal's contents, under the configs that they were written under."""
        context = self._context
        for stream in self._own(self._settings.streams).values():
            self.commands.queue_for(stream)
        for number, record in recovered.seen:
            self._seen_by(record.stream).restore(number, record)
        recovered.seen.clear()
        reloads = {}
        for name in recovered.pending:
            (_, first), *reloads[name] = [
                (it.since, defined_by(it, self._settings, context))
                for it in recovered.definitions[name]
            ]
            state = self.states[name] = self._start(first)
            self._alarms.touched[state] = self._unsaved[state] = None
        recovered.restore_commands(self.commands, context)
        for name, state in self.states.items():
            recovered.restore_batches(state, reloads[name], context)
        for number in recovered.superseded:
            self._changes.drop(number)

    def _own(self, streams: Mapping[str, Stream]) -> dict[str, Stream]:
        return {n: it for n, it in streams.items() if not self.shard or self.shard.stream == n}

    def _start(self, stream: Stream) -> StreamState:
        memory = self._memories.pop(stream.name, {})
        seen = self._seen_by(stream.name)
        return StreamState(stream, self._context, self.commands, seen, memory)

    def _seen_by(self, name: str) -> SeenIds:
        if name not in self._seen:
            self._seen[name] = SeenIds(name, self._changes)
        return self._seen[name]

    def _touch(self, names: Iterable[str]) -> None:
        self._alarms.touched.update((self.states[name], None) for name in names)

    def _count(self) -> None:
        for state in self._unsaved:
            if state.accepted:
                self._context.effects.outcomes[state.stream.name, "accepted"] += state.accepted
                state.accepted = 0

    def _save_filters(self) -> None:
        record = Filters(sorted(self.requests.held), sorted(self.reports.held))
        self._filters_record = self._changes.replace(self._filters_record, record)

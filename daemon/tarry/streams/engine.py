"""The engine over all streams and keys: messages and the time go in, effects come out."""

from collections.abc import Mapping
from operator import attrgetter
from random import Random
from typing import Any

from tarry.config.settings import Settings, Stream
from tarry.config.shards import Shard
from tarry.config.stream import stored_stream
from tarry.core.durations import SECOND
from tarry.core.policies import Memory
from tarry.streams import notices
from tarry.streams.control import Order, read_order
from tarry.streams.desk import Desk
from tarry.streams.draft import BATCH_BYTES
from tarry.streams.effects import Effects, Rejected
from tarry.streams.flow import Flow
from tarry.streams.limits import REJECTED_BYTES
from tarry.streams.records import Definition, Filters, Ledger, Outgoing, Stamp
from tarry.streams.recovery import Recovered
from tarry.streams.router import Rejection, Request, Router
from tarry.streams.seen import SeenIds, digest

_MEMORY_INTERVAL = 10 * SECOND


class Engine:
    """Times never go back, and start no earlier than the journal's last stamp.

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
        self.flows: dict[str, Flow] = {}
        self.filters: list[str] = []  # to subscribe to
        self.resumed = bool(recovered.filters)  # whether the journal is from an earlier run
        self._settings = settings
        self._most_held = settings.state.max_pending_bytes
        self._control = settings.mqtt.topic("control")
        self._desk = Desk(Ledger(recovered.last_number), random)
        self._ledger = self._desk.ledger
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
        batches = sum(len(flow.scheduler.lanes) for flow in self.flows.values())
        return self._most_held - self._desk.held - BATCH_BYTES * batches

    @property
    def stale_filters(self) -> list[str]:
        """Those of an earlier config, which the broker's session may still hold."""
        return sorted(self._subscribed - {*self.filters})

    def next_deadline(self) -> int | None:
        deadlines = (flow.scheduler.next_deadline() for flow in self.flows.values())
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
            self._desk.effects.outcomes[stream.name if stream else "", "retained"] += 1
        elif isinstance(request, Rejection):
            self._reject(now, request, topic, payload)
        else:
            self._accept(now, request, topic, payload)

    def advance(self, now: int) -> None:
        """Serve what was due before `now`."""
        self._now = now
        for flow in self.flows.values():
            flow.advance(now)
            flow.forget_ids(now)
        if now - self._memory_saved >= _MEMORY_INTERVAL:
            self.save_memories()

    def configure(self, streams: Mapping[str, Stream], now: int) -> None:
        """Unchanged streams go on as they are. The batches of the others are served now."""
        self.advance(now)
        self._streams = streams
        own = {n: it for n, it in streams.items() if not self.shard or self.shard.stream == n}
        for name, flow in [*self.flows.items()]:
            if name not in own or own[name].definition != flow.stream.definition:
                self._memories[name] = self.flows.pop(name).close(now)
        self.flows = {name: self.flows.get(name) or self._start(it) for name, it in own.items()}
        for name in self._seen.keys() - own.keys():
            self._seen.pop(name).forget(now + 1)
        embedded = self._settings.broker is not None
        self._router = Router((flow.stream for flow in self.flows.values()), embedded=embedded)
        self.filters = [self._control, *(self._filter(stream) for stream in own.values())]
        self._save_filters(self._subscribed | {*self.filters})

    def expect_repeats(self, now: int) -> None:
        """Forget no id for a while: however long an outage was, what it left unacknowledged comes
        again only now."""
        self._desk.heard_since = now

    def limit_packets(self, max_packet: int | None) -> None:
        self._desk.max_packet = max_packet

    def unsubscribed(self, filters: list[str]) -> None:
        self._save_filters((self._subscribed - {*filters}) | {*self.filters})

    def delivered(self, number: int) -> None:
        """The broker has taken this message of the outbox."""
        self._ledger.drop(number)

    def save_memories(self) -> None:
        self._memory_saved = self._now
        for flow in self.flows.values():
            flow.save_memory()

    def drain(self) -> Effects:
        for flow in self.flows.values():
            flow.save()
        # Whatever was received gets a commit, even a duplicate: only an owner may acknowledge.
        if self._received or self._ledger.changed:
            self._stamp_record = self._ledger.replace(self._stamp_record, Stamp(self._now))
        self._received = False
        return self._desk.clear()

    def _accept(self, now: int, request: Request, topic: str, payload: bytes) -> None:
        flow = self.flows[request.stream.name]
        if request.id is not None and flow.is_duplicate(str(request.id), now):
            self._desk.effects.outcomes[request.stream.name, "duplicate"] += 1
            return
        if rejection := flow.accept(now, request, topic, payload):
            self._reject(now, rejection, topic, payload)
            return
        flow.accepted += 1
        if request.id is not None:
            flow.seen.add(digest(str(request.id)), now)
        if self._desk.held > self._most_held:
            self.advance(now)
            while self._desk.held > self._most_held:
                max(self.flows.values(), key=attrgetter("held")).serve_oldest(now)

    def _reject(self, now: int, rejection: Rejection, topic: str, payload: bytes) -> None:
        name = rejection.stream.name if rejection.stream else None
        rejected = Rejected(name, now, topic[:REJECTED_BYTES], rejection.reason)
        self._desk.effects.outcomes[name or "", "rejected"] += 1
        self._desk.effects.rejected.append(rejected)
        notice = notices.rejection(rejected, payload)
        self._desk.send(Outgoing(None, (), self._settings.mqtt.topic("rejected"), notice))

    def _obey(self, now: int, order: Order) -> None:
        outcome: dict[str, Any] = {}
        if self.shard:
            addressees = order.addressees(self._streams)
            if self.shard not in addressees:
                return
            outcome = {"shard": str(self.shard), "shards": len(addressees)}
        flows = [
            f for f in self.flows.values() if not order.stream or order.stream.name == f.stream.name
        ]
        if order.error:
            outcome["error"] = order.error
        elif order.op == "flush":
            served = [batch for flow in flows for batch in flow.serve(now, "flush", order.key)]
            outcome |= {"batches": len(served), "requests": sum(batch.count for batch in served)}
        elif flows and flows[0].cancel(now, order.id):
            self._desk.effects.outcomes[flows[0].stream.name, "cancelled"] += 1
            outcome["requests"] = 1
        else:
            outcome["error"] = "no pending request has this id; it may have been served"
        topic = self._settings.mqtt.topic("reply")
        self._desk.send(Outgoing(None, (), topic, notices.reply(order, outcome)))

    def _recover(self, recovered: Recovered) -> None:
        """Feed the pending requests back, with their stamps, under the config that took them."""
        for number in recovered.superseded:
            self._ledger.drop(number)
        self._desk.effects.outgoing, recovered.outbox = recovered.outbox, []
        for number, record in recovered.seen:
            self._seen_by(record.stream).restore(number, record)
        recovered.seen.clear()
        for definition in recovered.definitions:
            name = definition.stream
            self._memories[name] = definition.memory
            if name in recovered.pending:
                self.flows[name] = self._start(self._defined_by(definition))
                self._replay(self.flows[name], recovered)

    def _replay(self, flow: Flow, recovered: Recovered) -> None:
        name, router = flow.stream.name, Router([flow.stream])
        for number, record, at in recovered.replay(name):
            stamp, topic, payload = record.requests[at]
            request = router.route(topic, payload)
            if isinstance(request, Request):
                gone = (name, stamp, str(request.id)) in recovered.cancelled
                rejection = flow.accept(stamp, request, topic, payload, cancelled=gone)
            else:
                rejection = request
            if rejection:  # a user's cost function has changed its mind
                self._reject(stamp, rejection, topic, payload)
            # A policy that learns may now end the batch in the middle of a record.
            if at == len(record.requests) - 1 and not (
                isinstance(request, Request) and flow.adopt(request.key, number, record)
            ):
                self._ledger.drop(number)

    def _defined_by(self, definition: Definition) -> Stream:
        stream = self._settings.streams.get(definition.stream)
        if stream and stream.definition == definition.table:
            return stream
        return stored_stream(definition.stream, definition.table, self._settings.folder)

    def _start(self, stream: Stream) -> Flow:
        memory = self._memories.pop(stream.name, {})
        return Flow(stream, self._desk, self._seen_by(stream.name), memory)

    def _seen_by(self, name: str) -> SeenIds:
        if name not in self._seen:
            self._seen[name] = SeenIds(name, self._ledger)
        return self._seen[name]

    def _filter(self, stream: Stream) -> str:
        if self.shard and stream.shard_by and self.shard.value is not None:
            return stream.subscribe.mqtt({stream.shard_by: self.shard.value})
        return stream.subscribe.mqtt()

    def _save_filters(self, filters: set[str]) -> None:
        self._subscribed = filters
        self._filters_record = self._ledger.replace(self._filters_record, Filters(sorted(filters)))

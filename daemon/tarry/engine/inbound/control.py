"""Reads orders, which are the messages on the control topic: flush, cancel and failed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from tarry.config.settings import Shard, Stream, first_shard
from tarry.core.values import short_repr
from tarry.engine.inbound.payload import parse
from tarry.engine.inbound.router import identifier
from tarry.engine.limits import CONTROL_BYTES

_MEMBERS = {
    "flush": ("op", "transaction", "stream", "key"),
    "cancel": ("op", "transaction", "stream", "key", "id"),
    "failed": ("op", "transaction", "after", "show", "retry", "drop"),
}
_ACTIONS = {"after": "list", "show": "show", "retry": "retry", "drop": "drop"}


@dataclass(slots=True)
class Order:
    """An order, as far as it could be read. An invalid order has `error` set, and gets a reply."""

    transaction: Any = None
    op: str | None = None
    stream: Stream | None = None  # A flush without a stream is for all streams.
    key: dict[str, str] = field(default_factory=dict)
    id: str = ""  # The request to cancel, or the failed command to act on or to list after.
    action: str = "list"  # The action on failed commands.
    error: str | None = None

    def replies(self, shard: Shard, streams: Mapping[str, Stream]) -> int:
        """The number of shards that reply to the order, or 0 if this shard is not one of them.

        Every shard receives each order. Only the first shard replies to an invalid one.
        """
        if self.error is None:
            stream = self.stream
            if stream is None:
                return sum(len(it.shards) or 1 for it in streams.values())
            value = self.key.get(stream.shard_by or "")
            if value is None:
                return (len(stream.shards) or 1) if shard.stream == stream.name else 0
            if value in stream.shards:
                return int(shard == (stream.name, value))
        return int(shard == first_shard(streams.values()))


def read_order(payload: bytes, streams: Mapping[str, Stream]) -> Order:
    order = Order()
    try:
        if len(payload) > CONTROL_BYTES:
            raise ValueError(f"an order has at most {CONTROL_BYTES} bytes")
        _fill(order, parse(payload), streams)
    except ValueError as error:
        order.error = str(error)
    return order


def _fill(order: Order, document: Any, streams: Mapping[str, Stream]) -> None:
    if not isinstance(document, dict):
        raise ValueError('an order is a JSON object, such as {"op": "flush"}')
    order.transaction = document.get("transaction")
    op = document.get("op")
    if not isinstance(op, str) or op not in _MEMBERS:
        raise ValueError(f'op must be "failed", "flush" or "cancel", not {short_repr(op)}')
    order.op = op
    for name in document:
        if name not in _MEMBERS[op]:  # A misspelled "key" must not flush everything.
            raise ValueError(
                f"{op} has no {short_repr(name)}; it takes {', '.join(_MEMBERS[op][1:])}"
            )
    if op == "failed":
        _fill_failed(order, document)
    else:
        _fill_flush_or_cancel(order, document, streams)


def _fill_flush_or_cancel(
    order: Order, document: dict[str, Any], streams: Mapping[str, Stream]
) -> None:
    name = document.get("stream")
    key = document.get("key")
    if name is None and order.op == "flush" and key in (None, {}):
        return
    if name is None and len(streams) == 1:
        [name] = streams
    if not isinstance(name, str) or name not in streams:
        raise ValueError(
            f"stream must be one of {short_repr(list(streams))}, not {short_repr(name)}"
        )
    order.stream = streams[name]
    if key is not None:
        order.key = _key(key, order.stream)
    if order.op == "cancel":
        if not order.stream.fields.id:
            raise ValueError(f"stream {name} has no fields.id, so its requests have no ids")
        order.id = str(identifier(document.get("id"), "id"))
        if order.stream.dedupe_by == "key" and len(order.key) < len(order.stream.key_names):
            raise ValueError(f"in stream {name} each key counts its own ids; give the whole key")


def _fill_failed(order: Order, document: dict[str, Any]) -> None:
    named = [name for name in _ACTIONS if name in document]
    if len(named) > 1:
        raise ValueError(f"failed takes only one of {', '.join(named)}")
    for name in named:
        order.action = _ACTIONS[name]
        order.id = str(identifier(document[name], name))


def _key(written: Any, stream: Stream) -> dict[str, str]:
    names = stream.key_names
    if not isinstance(written, dict) and len(names) == 1:
        written = {names[0]: written}
    if not isinstance(written, dict) or not written.keys() <= {*names}:
        has = f"the key of stream {stream.name} has {', '.join(names)}"
        raise ValueError(has if names else f"stream {stream.name} has no key")
    return {
        name: part if part == "" else str(identifier(part, "key")) for name, part in written.items()
    }

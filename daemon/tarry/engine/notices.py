"""The daemon's own messages: rejections and replies."""

import codecs
from base64 import b64encode
from typing import Any

import msgspec

from tarry.engine.commands.encode import timestamp
from tarry.engine.effects import RejectedMessage
from tarry.engine.inbound.control import Order
from tarry.engine.inbound.payload import member
from tarry.engine.limits import REJECTED_BYTES

_encode = msgspec.json.Encoder(decimal_format="number").encode


def rejection(rejected: RejectedMessage, payload: bytes) -> bytes:
    excerpt = _start_of(payload) if len(payload) > REJECTED_BYTES else member(payload)
    head = {
        "stream": rejected.stream,
        "reason": rejected.text,
        "topic": rejected.topic,
        "received_at": timestamp(rejected.stamp).decode(),
        "payload_bytes": len(payload),
    }
    return b"%b,%b}" % (_encode(head)[:-1], excerpt)


def size(value: object) -> int:
    """The size of a value in a reply, in bytes."""
    return len(_encode(value))


def shown(entry: dict[str, Any], payload: bytes, room: int) -> dict[str, Any]:
    """Add the command to a failure's entry.

    If that exceeds `room`, keep only the start of the command and the end of the output.
    """

    def holding(command: bytes, output: str) -> dict[str, Any]:
        return entry | {"output": output, "command": msgspec.Raw(b"{%b}" % command)}

    start, end = payload[:REJECTED_BYTES], entry["output"]
    spare = room - size(holding(b"", end))
    if len(payload) <= spare and len(whole := member(payload)) <= spare:
        return holding(whole, end)
    while size(cut := holding(_start_of(start), end)) > room and (start or end):
        start, end = start[: len(start) // 2], end[(len(end) + 1) // 2 :]
    return cut


def reply(order: Order, outcome: dict[str, Any]) -> bytes:
    status = "error" if "error" in outcome else "ok"
    return _encode({"transaction": order.transaction, "op": order.op, "status": status, **outcome})


def _start_of(payload: bytes) -> bytes:
    start = payload[:REJECTED_BYTES]
    try:
        # An incremental decoder leaves out a character that was cut in two.
        return b'"payload":' + _encode(codecs.getincrementaldecoder("utf-8")().decode(start))
    except UnicodeDecodeError:
        return b'"payload_base64":"%b"' % b64encode(start)

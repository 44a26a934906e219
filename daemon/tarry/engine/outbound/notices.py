"""The daemon's own messages: rejections and replies."""

import codecs
from base64 import b64encode
from typing import Any

import msgspec

from tarry.engine.effects import Rejected
from tarry.engine.inbound.control import Order
from tarry.engine.inbound.payload import member
from tarry.engine.limits import REJECTED_BYTES
from tarry.engine.outbound.command import timestamp

_encode = msgspec.json.Encoder(decimal_format="number").encode


def rejection(rejected: Rejected, payload: bytes) -> bytes:
    shown = _start_of(payload) if len(payload) > REJECTED_BYTES else member(payload)
    head = {
        "stream": rejected.stream,
        "reason": rejected.text,
        "topic": rejected.topic,
        "received_at": timestamp(rejected.stamp).decode(),
        "payload_bytes": len(payload),
    }
    return b"%b,%b}" % (_encode(head)[:-1], shown)


def shown_payload(payload: bytes, room: int) -> bytes:
    """The payload as a member of a JSON object, or only its start if that would pass `room`."""
    whole = member(payload) if len(payload) <= room else b""
    return whole if 0 < len(whole) <= room else _start_of(payload)


def reply(order: Order, outcome: dict[str, Any]) -> bytes:
    status = "error" if "error" in outcome else "ok"
    return _encode({"transaction": order.transaction, "op": order.op, "status": status, **outcome})


def _start_of(payload: bytes) -> bytes:
    start = payload[:REJECTED_BYTES]
    try:
        # An incremental decoder leaves out a character that the cut went through.
        return b'"payload":' + _encode(codecs.getincrementaldecoder("utf-8")().decode(start))
    except UnicodeDecodeError:
        return b'"payload_base64":"%b"' % b64encode(start)

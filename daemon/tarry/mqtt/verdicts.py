"""Decode the broker's CONNACK, PUBACK and DISCONNECT packets.

paho's decoders reject a whole packet because of one unexpected value, such as the largest legal
packet size, or a reason code that belongs to another type of packet. So Tarry has its own.

| property                            | in Tarry                                                   |
| ----------------------------------- | ---------------------------------------------------------- |
| Session Expiry Interval             | logged; a warning if it is 0                               |
| Receive Maximum                     | no more publishes than this are unanswered                 |
| Maximum QoS                         | 0 ends the connection, since it would lose messages        |
| Retain Available                    | if 0, nothing is retained, the will included               |
| Maximum Packet Size                 | nothing larger is sent, and batches are sealed below it    |
| Wildcard Subscription Available     | if 0, such a filter is refused before it is sent           |
| Server Keep Alive                   | replaces ours. At 0 we still ping, to notice a dead link   |
| Reason String, Server Reference     | quoted in the error. Only `mqtt.url` says where to connect |
| Assigned Client Identifier          | ignored: we always send an id                              |
| Topic Alias Maximum, Subscription   | ignored: we use none of these                              |
| Identifiers, Shared Subscriptions,  |                                                            |
| Response Information, User Property |                                                            |
| Authentication Method and Data      | ignored: we never ask for enhanced authentication          |

The error message names the reason code, and the link reconnects with backoff after every error.
`_refused_login` and `read_disconnect` list the codes that get special treatment.
"""

from io import BytesIO
from typing import NamedTuple

from paho.mqtt.exception import MalformedPacket
from paho.mqtt.reasoncodes import ReasonCode

from tarry.mqtt.failures import (
    BadPacketError,
    DeclinedError,
    LinkError,
    Refusal,
    RetainError,
    TakenOverError,
    TooLargeError,
    VersionError,
)
from tarry.text import clipped

NO_SUBSCRIBER = 0x10
ONLY_QOS_0 = "the broker allows only QoS 0, which loses messages: raise its maximum QoS to 1"

_TOO_LARGE = 0x95
_EXPIRY, _KEEPALIVE, _REFERENCE, _REASON, _WINDOW = 0x11, 0x13, 0x1C, 0x1F, 0x21
_QOS, _RETAIN, _USER, _PACKET, _WILDCARDS = 0x24, 0x25, 0x26, 0x27, 0x28
_NUMBERS = {  # numeric properties, and their widths in bytes
    **dict.fromkeys([_QOS, _RETAIN, _WILDCARDS, 0x29, 0x2A], 1),
    **dict.fromkeys([_KEEPALIVE, _WINDOW, 0x22], 2),
    **dict.fromkeys([_EXPIRY, _PACKET], 4),
}
_STRINGS = {_REFERENCE, _REASON, _USER, 0x12, 0x15, 0x16, 0x1A}
_FROM_3_1_1 = {1: 0x84, 2: 0x85, 3: 0x88, 4: 0x86, 5: 0x87}


class Welcome(NamedTuple):
    """The contents of a successful CONNACK. None means that the broker did not send a value."""

    session_present: bool
    session_expiry: int | None
    max_packet: int | None
    receive_maximum: int | None
    keepalive: int | None
    retains: bool
    wildcards: bool


def read_connack(body: bytes, v5: bool) -> Welcome:
    """Raise LinkError if the login was refused, or if the broker allows only QoS 0."""
    if len(body) < 2:
        raise MalformedPacket
    code, (numbers, remarks) = body[1], _properties(body[2:])
    if code:
        # A 3.1.1 refusal code in response to MQTT 5 means that the broker speaks only 3.1.1.
        older = v5 and code in _FROM_3_1_1
        raise _refused_login(0x84 if older else _FROM_3_1_1.get(code, code), remarks)
    if numbers.get(_QOS) == 0:
        raise DeclinedError(ONLY_QOS_0)
    return Welcome(
        bool(body[0] & 1),
        numbers.get(_EXPIRY),
        numbers.get(_PACKET) or None,
        numbers.get(_WINDOW) or None,
        numbers.get(_KEEPALIVE) or None,
        numbers.get(_RETAIN) != 0,
        numbers.get(_WILDCARDS) != 0,
    )


def read_disconnect(body: bytes) -> LinkError:
    """Return the error. Its class says whether a packet that we sent may be the cause."""
    code = body[0] if body else 0
    text = f"the broker ended the connection: {_name(code)}{_properties(body[1:])[1]}"
    match code:
        case 0x8E:
            return TakenOverError(text)
        case 0x95:
            return TooLargeError(text)
        # Unspecified, malformed, protocol error, implementation specific, not authorized,
        # topic name invalid, payload format invalid, retain not supported, QoS not supported
        case 0x80 | 0x81 | 0x82 | 0x83 | 0x87 | 0x90 | 0x99 | 0x9A | 0x9B:
            return BadPacketError(text)
        # The rest describe the broker or the connection: busy, shutting down, a quota or a rate,
        # keepalive, connect time, an administrator, another server, features that we do not use.
        case _:
            return LinkError(text)


def read_refusal(body: bytes) -> Refusal:
    """Decode a PUBACK, starting at its reason code.

    Mosquitto refuses a large payload with a code that the standard does not list for PUBACK.
    """
    return Refusal(_name(body[0]) + _properties(body[1:])[1], too_large=body[0] == _TOO_LARGE)


def _refused_login(code: int, remarks: str) -> LinkError:
    text = f"the broker refused the connection: {_name(code)}{remarks}"
    match code:
        case 0x84:
            return VersionError("the broker does not speak this MQTT version: see mqtt.protocol")
        case 0x86 | 0x87:  # Mosquitto says "not authorized" for both
            return DeclinedError(f"not authorized: bad username or password{remarks}")
        case 0x9A:
            return RetainError(text)
        case 0x9B:
            return DeclinedError(ONLY_QOS_0)
        case _:
            return DeclinedError(text)


def _name(code: int) -> str:
    names = ReasonCode.names.get(code, ()) if code else ["normal disconnection"]
    return next(iter(names), f"reason code {code}").lower()


def _properties(data: bytes) -> tuple[dict[int, int], str]:
    """Return the numeric properties, and the broker's explanation as a suffix for our message."""
    stream, numbers, words = BytesIO(data), {}, []

    def take(count: int) -> bytes:
        taken = stream.read(count)
        if len(taken) < count:
            raise MalformedPacket
        return taken

    while data and take(1)[0] & 0x80:  # Skip the length. The properties end with the packet.
        pass
    while stream.tell() < len(data):
        if (kind := take(1)[0]) in _NUMBERS:
            numbers[kind] = int.from_bytes(take(_NUMBERS[kind]))
            continue
        if kind not in _STRINGS:
            raise MalformedPacket
        for _ in range(2 if kind == _USER else 1):
            text = clipped(take(int.from_bytes(take(2))).decode(errors="replace"), 200)
        if text and kind in (_REASON, _REFERENCE):
            words.append(text if kind == _REASON else f"it points to {text}")
    return numbers, f" ({'; '.join(words[:2])})" if words else ""

"""Adapts aiomqtt and paho to run on a `Wire`, by replacing some of their private methods.

paho still logs in, subscribes and encodes the packets that we send. We replace its socket calls,
its decoders for CONNACK and DISCONNECT (see `verdicts`), and its handling of incoming PUBLISH and
PUBACK. Those two arrive by the thousand, and paho would read each a few bytes at a time, take a
lock, and build a log record and a table of every MQTT 5 property.

`Repeats` and `Backlog` correct for brokers that resend messages or flag them wrongly.
"""

import logging
import math
import struct
from collections.abc import Callable, Iterable, Sequence
from math import inf
from typing import Any, cast

import aiomqtt
from paho.mqtt import client as paho
from paho.mqtt.client import topic_matches_sub
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.exception import MalformedPacket
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from tarry.config.settings import Mqtt
from tarry.mqtt.failures import NotMqttError, Refusal
from tarry.mqtt.transport import Socket, Wire
from tarry.mqtt.verdicts import NO_SUBSCRIBER, Welcome, read_connack, read_disconnect, read_refusal
from tarry.tasks import Wakeup

OnMessage = Callable[[str, bytes, bool, int], None]

SESSION_EXPIRY = 0xFFFFFFFF  # never expire, as on 3.1.1; the broker may still shorten it
RECEIVE_MAXIMUM = 65535
QUIET_PINGS = 3  # see `read_backlog`

_OK = MQTTErrorCode.MQTT_ERR_SUCCESS
_CONNACK, _PUBLISH, _PUBACK = int(paho.CONNACK), int(paho.PUBLISH), int(paho.PUBACK)
_RETAIN, _QOS_1, _QOS_2, _DUP = 1, 2, 4, 8  # the flags in the first byte of a PUBLISH
_ACK = struct.Struct("!BBH")
_read_short = struct.Struct("!H").unpack_from
_UNHEARD = logging.Logger(__name__, logging.CRITICAL)  # failures are raised, not logged

MEMORY = 4096  # messages: more than a broker's usual window, and far fewer than the packet ids


class Client(aiomqtt.Client):
    """An aiomqtt client for one connection, from `start` until its wire closes."""

    wire: Wire
    # Called with the packet id, the refusal if any, and whether the message had a subscriber.
    on_answer: Callable[[int, Refusal | None, bool], None]

    def __init__(
        self,
        settings: Mqtt,
        *,
        v5: bool,
        retain: bool,
        client_id: str,
        persistent: bool,
        will: tuple[str, bytes] | None,
        on_message: OnMessage | None,
    ) -> None:
        super().__init__(
            *settings.address,
            identifier=client_id,
            username=settings.username,
            password=settings.password.text if settings.password else None,
            will=aiomqtt.Will(*will, qos=1, retain=retain) if will else None,
            keepalive=min(max(math.ceil(settings.keepalive / 1e6), 1), 65535),
            timeout=math.inf,
            logger=_UNHEARD,
            **_session_options(v5, persistent),
        )
        self.v5 = v5
        self.keepalive = self._keepalive
        self.retains = retain
        self.welcome: Welcome | None = None
        self.answered_in_5 = False
        self.listens = persistent and on_message is not None  # whether we rely on the session
        self._persistent = persistent
        # The embedded broker flags its backlog correctly, so startup need not wait for its end.
        self._may_flag_backlog = not v5 and not settings.embedded
        self._repeats = Repeats()
        self._backlog = Backlog()
        self._received = 0  # messages, not counting resends
        self._pong = Wakeup()
        self._deliver: OnMessage = (lambda *_: None) if on_message is None else on_message
        self._client.disable_logger()
        self._client.on_socket_open = self._client.on_socket_close = None

    def start(self, sock: Socket, on_lost: Callable[[Exception], None]) -> None:
        """Take over the socket and send CONNECT."""
        self.wire = Wire(sock, self._read_packet, on_lost)
        replacements = {
            "_create_socket": lambda: sock,
            "_sock_close": lambda: None,
            "_packet_queue": self._write_packet,
            "_handle_connack": self._handle_connack,
            "_handle_disconnect": self._handle_disconnect,
            "_handle_pingresp": self._handle_pingresp,
        }
        for name, replacement in replacements.items():
            setattr(self._client, name, replacement)
        self._client_connect()

    async def accepted(self) -> None:
        await self._connected

    async def read_backlog(self) -> None:
        """Wait until a resumed session's backlog seems to have ended.

        MQTT does not mark the end, so we take it to be a few pings in a row that are answered
        with no message in between.
        """
        quiet_pings = 0
        while self.listens and self._backlog.open and quiet_pings < QUIET_PINGS:
            before = self._received
            self.ping()
            while self._repeats.pongs < self._repeats.pings:
                await self._pong.wait()
            quiet_pings = quiet_pings + 1 if self._received == before else 0

    async def request(self, filters: Sequence[str]) -> list[ReasonCode]:
        """Ask for subscriptions at QoS 1, and return the broker's answer to each."""
        self._backlog.asked = [*filters]
        if self.v5:
            how = SubscribeOptions(1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
            grants = await self.subscribe([(each, how) for each in filters])
        else:
            grants = await self.subscribe([(each, 1) for each in filters])
        return cast(list[ReasonCode], grants)

    def next_packet_id(self) -> int:
        return self._client._mid_generate()

    def send(self, packet_id: int, topic: bytes, payload: bytes, retain: bool) -> None:
        """Publish at QoS 1. paho keeps no copy, so it can never resend the message."""
        self._client._send_publish(packet_id, topic, payload, 1, retain)

    def ack(self, tickets: Iterable[int]) -> None:
        # paho keeps no state for an incoming QoS 1 message, so there is none to update.
        if self._persistent:
            self._acknowledge([it for it in tickets if it])
            self.wire.flush()

    def ping(self) -> None:
        self._repeats.pings += 1
        self._client._send_pingreq()

    def say_goodbye(self) -> None:
        self._client.disconnect()

    def _acknowledge(self, tickets: list[int]) -> None:
        self.wire.write(b"".join([_ACK.pack(_PUBACK, 2, it) for it in tickets]))
        self._repeats.acknowledged(tickets)
        if self._repeats.seen_any:
            self.ping()

    def _write_packet(self, command: int, packet: bytes, *_: object) -> MQTTErrorCode:
        self.wire.write(packet)
        return _OK

    def _read_packet(self, unread: bytearray) -> bool:
        """Handle the first packet in `unread`. Return False if it is incomplete."""
        command = unread[0]
        try:
            # Text from another kind of server would look like a packet that never ends.
            if not self.welcome and command != _CONNACK:
                raise MalformedPacket
            short = len(unread) > 1 and unread[1] < 0x80
            start, end = (2, 2 + unread[1]) if short else _span(unread, 1)
            if end > len(unread):
                return False
            body = bytes(unread[start:end])
            del unread[:end]
            # QoS 2 can come from a subscription that another client left in the session.
            if command & (0xF0 | _QOS_2) == _PUBLISH:
                self._handle_publish(command, body)
            elif command == _PUBACK:
                self._handle_puback(body)
            else:
                self._leave_to_paho(command, body)
        except MalformedPacket:
            hint = "check the URL's scheme and port"
            raise NotMqttError(f"the broker's answer is not valid MQTT: {hint}") from None
        return True

    def _leave_to_paho(self, command: int, body: bytes) -> None:
        incoming = self._client._in_packet
        incoming["command"], incoming["packet"] = command, bytearray(body)
        incoming["remaining_length"] = len(body)
        if self._client._packet_handle() > 0:
            raise MalformedPacket

    def _handle_connack(self) -> MQTTErrorCode:
        if self.welcome:
            raise MalformedPacket
        body = bytes(self._client._in_packet["packet"])
        self.answered_in_5 = self.v5 and len(body) > 2 and body[1] not in (1, 2, 3, 4, 5, 0x84)
        self.welcome = read_connack(body, self.v5)
        self.retains &= self.welcome.retains
        self._backlog.open = self.welcome.session_present and self._may_flag_backlog
        # A session's backlog follows at once, before any caller could pause the connection.
        self.wire.pause()
        if not self._connected.done():  # It is cancelled if the login has just timed out.
            self._connected.set_result(None)
        return _OK

    def _handle_disconnect(self) -> None:
        raise read_disconnect(bytes(self._client._in_packet["packet"]))

    def _handle_pingresp(self) -> MQTTErrorCode:
        self._repeats.pongs += 1
        self._pong.set()
        return _OK

    def _handle_publish(self, command: int, body: bytes) -> None:
        qos, dup = (command & _QOS_1) >> 1, command & _DUP != 0
        try:
            topic_end = 2 + _read_short(body)[0]
            ticket = _read_short(body, topic_end)[0] if qos else 0
            start = topic_end + 2 * qos
            if self.v5:  # Skip the properties, which Tarry does not use.
                start = _span(body, start)[1] if body[start] else start + 1
        except (IndexError, struct.error):
            raise MalformedPacket from None
        topic = body[2:topic_end].decode("utf-8", "replace")
        if start > len(body) or not topic:
            raise MalformedPacket
        payload = body[start:]
        repeats = self._repeats
        if self.v5 and not (repeats.seen_any or dup or ticket in repeats.unacknowledged):
            if ticket:  # This broker has never resent anything, so the id alone is remembered.
                repeats.unacknowledged.add(ticket)
        elif ticket and repeats.is_repeat(ticket, dup, topic, payload):
            if repeats.pings == repeats.pongs:
                self.ping()  # If it was in fact a new message, the pong lets its next copy through.
            return
        self._received += 1
        retained = command & _RETAIN != 0 and not self._backlog.holds(topic, qos, dup)
        self._deliver(topic, payload, retained, ticket)
        if ticket and not self._persistent:
            self._acknowledge([ticket])

    def _handle_puback(self, body: bytes) -> None:
        code = body[2] if len(body) > 2 else 0
        refusal = read_refusal(body[2:]) if code >= 0x80 else None
        self.on_answer(int.from_bytes(body[:2]), refusal, code != NO_SUBSCRIBER)

    # The remaining methods override aiomqtt's handlers for paho's callbacks.

    def _on_subscribe(self, *arguments: Any) -> None:
        self._backlog.open = False  # Do it here, because the replay may be in the same read.
        super()._on_subscribe(*arguments)

    def _on_message(self, client: paho.Client, userdata: object, message: paho.MQTTMessage) -> None:
        self._deliver(message.topic, bytes(message.payload), message.retain, 0)


def _session_options(v5: bool, persistent: bool) -> dict[str, Any]:
    if not v5:
        return {"protocol": aiomqtt.ProtocolVersion.V311, "clean_session": not persistent}
    wishes = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    wishes.ReceiveMaximum = RECEIVE_MAXIMUM
    if persistent:
        wishes.SessionExpiryInterval = SESSION_EXPIRY
    return {
        "protocol": aiomqtt.ProtocolVersion.V5,
        "clean_start": not persistent,
        "properties": wishes,
    }


def _span(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """The start and end of a field that is preceded by a variable-length integer at `at`.

    If `data` is incomplete, the returned end lies beyond it.
    """
    length = 0
    for shift in 0, 7, 14, 21:
        if at >= len(data):
            return at, at + 1
        byte, at = data[at], at + 1
        length |= (byte & 0x7F) << shift
        if byte < 0x80:
            return at, at + length
    raise MalformedPacket


class Repeats:
    """Remembers the messages that this connection delivered recently, to recognise resends.

    MQTT 3.1.1 lets a broker resend a message that is slow to be acknowledged, and the embedded
    broker does so every two seconds. MQTT 5 forbids it, but EMQX did it by default before 5.8.
    Without this class, a pause or a long `commit_delay` would turn one request into several.

    A resend is neither delivered nor acknowledged. So if it was in fact a new message, the broker
    still has it.

    A packet id is free again once the broker has read our acknowledgement, and an equal message
    with that id is then a new one. The response to a later ping proves that the broker has read it.
    """

    def __init__(self) -> None:
        self.pings = self.pongs = 0
        self.seen_any = False  # After the first resend, we ping whenever we acknowledge.
        self.unacknowledged: set[int] = set()  # Ids that were delivered without taking their hash.
        # By packet id: the message's hash, and the value of `pongs` at which the id is free.
        self._recent: dict[int, tuple[int, float]] = {}
        self._older: dict[int, tuple[int, float]] = {}

    def is_repeat(self, ticket: int, resent: int, topic: str, payload: bytes) -> bool:
        """Whether this message is a resend. If it is not, remember it."""
        digest = hash((topic, payload))
        if ticket in self.unacknowledged:
            self.unacknowledged.remove(ticket)
            self.seen_any = True
            self._recent[ticket] = digest, inf
            return True
        if resent:
            self.seen_any = True
        known = self._recent.get(ticket) or self._older.get(ticket)
        if known and known[0] == digest:
            # Some brokers omit the DUP flag, but none may reuse an unacknowledged packet id.
            unacknowledged = known[1] == inf
            if unacknowledged or (resent and self.pongs < known[1]):
                return True
        if len(self._recent) >= MEMORY:
            self._older, self._recent = self._recent, {}
        self._recent[ticket] = digest, inf
        return False

    def acknowledged(self, tickets: list[int]) -> None:
        """Note that these packet ids are free once the next ping has been answered."""
        self.unacknowledged.difference_update(tickets)
        if not self._recent:
            return
        pong = self.pings + 1
        for ticket in tickets:
            generation = self._recent if ticket in self._recent else self._older
            if known := generation.get(ticket):
                generation[ticket] = known[0], pong


class Backlog:
    """The messages that a resumed MQTT 3.1.1 session queued while Tarry was away.

    A broker should set the RETAIN flag only on the old messages that a new subscription replays,
    which Tarry ignores by default. But amqtt and aedes also leave it set on queued messages, and
    those are new requests. The order tells them apart: `Connection.subscribe` lets the backlog
    arrive before it sends the first SUBSCRIBE, so a replay can only come after the backlog.
    """

    def __init__(self) -> None:
        self.open = False  # True from a resumed session's CONNACK until the first SUBACK
        self.asked: list[str] = []  # A broker may replay these filters before its SUBACK.

    def holds(self, topic: str, qos: int, resent: int) -> bool:
        """Whether a message that has the RETAIN flag is part of the backlog."""
        if resent:  # This is the rest of a replay that the last connection did not acknowledge.
            self.open = False
        return self.open and qos > 0 and not any(topic_matches_sub(it, topic) for it in self.asked)

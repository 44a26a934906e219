"""aiomqtt and paho, put on a `Wire`. Only here do we reach into their internals.

paho still logs in, subscribes, pings and encodes what we send. Replaced are its socket calls, and
its reading of the two packets that come by the thousand: for each of those it would build a table
of every MQTT 5 property, a lock and a log record.
"""

import logging
import math
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import aiomqtt
from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.exception import MalformedPacket
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from tarry.config.settings import Mqtt
from tarry.service.mqtt.dial import Socket
from tarry.service.mqtt.failures import LinkError, Refusal, VersionError, from_connack
from tarry.service.mqtt.packets import Packet, Splitter, read_length
from tarry.service.mqtt.repeats import Repeats
from tarry.service.mqtt.wire import Wire

OnMessage = Callable[[str, bytes, bool, int], None]

SESSION_EXPIRY = 0xFFFFFFFF  # never, as on 3.1.1: the broker's own policy decides
RECEIVE_MAXIMUM = 65535

_OK = MQTTErrorCode.MQTT_ERR_SUCCESS
_TYPE, _PUBLISH, _PUBACK = 0xF0, 0x30, 0x40
_RETAIN, _QOS_1, _QOS_2, _DUP = 1, 2, 4, 8  # the flags of a PUBLISH
_TOO_LARGE = 0x95
_ACK = struct.Struct("!BBH")
_UNHEARD = logging.Logger(__name__, logging.CRITICAL)  # failures are raised, not logged


class Welcome(NamedTuple):
    """What the broker said on accepting the connection."""

    session_present: bool
    max_packet: int | None
    receive_maximum: int | None
    keepalive: int


class Client(aiomqtt.Client):
    """Good for one connection, from `start` until its wire closes."""

    wire: Wire[Packet]
    on_answer: Callable[[int, Refusal | None], None]

    def __init__(
        self,
        settings: Mqtt,
        *,
        v5: bool,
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
            will=aiomqtt.Will(*will, qos=1, retain=True) if will else None,
            keepalive=min(max(math.ceil(settings.keepalive / 1e6), 1), 65535),
            timeout=math.inf,
            logger=_UNHEARD,
            **_session_options(v5, persistent),
        )
        self.v5 = v5
        self.welcome: Welcome | None = None
        self._persistent = persistent
        self._splitter = Splitter()
        self._repeats = Repeats()
        self._deliver: OnMessage = (lambda *_: None) if on_message is None else on_message
        self._client.disable_logger()
        self._client.on_socket_open = self._client.on_socket_close = None

    def start(self, sock: Socket, on_lost: Callable[[Exception], None]) -> None:
        """Take the socket over and send CONNECT."""
        self.wire = Wire(sock, self._split, self._on_packet, on_lost)
        replacements = {
            "_create_socket": lambda: sock,
            "_sock_close": lambda: None,
            "_packet_queue": self._write_packet,
        }
        for name, replacement in replacements.items():
            setattr(self._client, name, replacement)
        self._client_connect()

    async def accepted(self) -> None:
        await self._connected

    async def request(self, filters: Sequence[str]) -> list[ReasonCode]:
        """Ask for subscriptions at QoS 1, and return the broker's answer to each."""
        if self.v5:
            how = SubscribeOptions(1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
            grants = await self.subscribe([(each, how) for each in filters])
        else:
            grants = await self.subscribe([(each, 1) for each in filters])
        return cast(list[ReasonCode], grants)

    def next_packet_id(self) -> int:
        return self._client._mid_generate()

    def send(self, packet_id: int, topic: bytes, payload: bytes, retain: bool) -> None:
        """Publish at QoS 1. paho keeps no copy, and so can never send it again."""
        self._client._send_publish(packet_id, topic, payload, 1, retain)

    def ack(self, tickets: Iterable[int]) -> None:
        # paho keeps no state for an incoming QoS 1 message, so there is none to update.
        if self._persistent:
            self.wire.write(b"".join([_ACK.pack(_PUBACK, 2, it) for it in tickets if it]))
            self.wire.flush()

    def ping(self) -> None:
        self._client._send_pingreq()

    def say_goodbye(self) -> None:
        self._client.disconnect()

    def _write_packet(self, command: int, packet: bytes, *_: object) -> MQTTErrorCode:
        self.wire.write(packet)
        return _OK

    def _split(self, data: bytes) -> list[Packet]:
        try:
            return self._splitter.feed(data)
        except MalformedPacket:
            raise self._not_mqtt() from None

    def _on_packet(self, packet: Packet) -> None:
        head, body = packet
        # QoS 2 comes only from a subscription that another client left in the session.
        if head & (_TYPE | _QOS_2) == _PUBLISH:
            self._read_publish(head, body)
        elif head == _PUBACK:
            code = body[2] if len(body) > 2 else 0
            self.on_answer(int.from_bytes(body[:2]), _refusal(code) if code >= 0x80 else None)
        else:
            self._leave_to_paho(head, body)

    def _read_publish(self, flags: int, body: bytes) -> None:
        ticket = 0
        try:
            at = 2 + (body[0] << 8 | body[1])
            topic = body[2:at].decode("utf-8", "replace")
            if flags & _QOS_1:
                ticket = body[at] << 8 | body[at + 1]
                at += 2
            if self.v5:  # Tarry uses no property of a message, so none can trip it
                at = sum(read_length(body, at)) if body[at] else at + 1
        except (IndexError, MalformedPacket):
            raise self._not_mqtt() from None
        if at > len(body):
            raise self._not_mqtt()
        payload = body[at:]
        if ticket and not self.v5 and self._repeats.is_repeat(ticket, flags & _DUP, topic, payload):
            return
        self._deliver(topic, payload, flags & _RETAIN != 0, ticket)
        if ticket and not self._persistent:
            self._client._send_puback(ticket)

    def _leave_to_paho(self, head: int, body: bytes) -> None:
        incoming = self._client._in_packet
        incoming["command"], incoming["packet"] = head, bytearray(body)
        incoming["remaining_length"] = len(body)
        try:
            understood = self._client._packet_handle() == _OK
        except MalformedPacket:
            understood = False
        if not understood:
            raise self._not_mqtt()

    def _not_mqtt(self) -> LinkError:
        kind = LinkError if self.welcome else VersionError
        return kind("the broker's answer is not valid MQTT: check the URL's scheme and port")

    # The rest are aiomqtt's own handlers for paho's callbacks.

    def _on_connect(
        self,
        client: paho.Client,
        userdata: object,
        flags: paho.ConnectFlags,
        reason_code: ReasonCode,
        properties: Properties | None = None,
    ) -> None:
        if reason_code.is_failure:
            raise from_connack(reason_code.value, str(reason_code))
        self.welcome = Welcome(
            flags.session_present,
            getattr(properties, "MaximumPacketSize", None),
            getattr(properties, "ReceiveMaximum", None),
            getattr(properties, "ServerKeepAlive", None) or self._keepalive,
        )
        # A session's backlog follows at once, and nobody holds the connection yet to pause it.
        self.wire.pause()
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(
        self,
        client: paho.Client,
        userdata: object,
        flags: paho.DisconnectFlags,
        reason_code: ReasonCode,
        properties: Properties | None = None,
    ) -> None:
        raise LinkError(f"the broker ended the connection: {str(reason_code).lower()}")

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


def _refusal(code: int) -> Refusal:
    # Mosquitto answers an oversized payload with a code that belongs to DISCONNECT, which paho
    # would take for a malformed packet.
    name = next(iter(ReasonCode.names.get(code, ())), f"reason code {code}")
    return Refusal(name.lower(), too_large=code == _TOO_LARGE)

"""aiomqtt and paho, put on a `Wire`. Only here do we reach into their internals.

paho still frames the packets, holds the session and encodes what we ask for. Replaced are its
socket calls, and its handling of the two packets that come by the thousand: for each of those it
would build a table of every MQTT 5 property, a lock and a log record.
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
from paho.mqtt.properties import Properties, VariableByteIntegers
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from tarry.config.settings import Mqtt
from tarry.service.mqtt.dial import Socket
from tarry.service.mqtt.failures import LinkError, Refusal, VersionError, from_connack
from tarry.service.mqtt.repeats import Repeats
from tarry.service.mqtt.wire import Wire

OnMessage = Callable[[str, bytes, bool, int], None]

SESSION_EXPIRY = 0xFFFFFFFF  # never, as on 3.1.1: the broker's own policy decides
RECEIVE_MAXIMUM = 65535

_OK = MQTTErrorCode.MQTT_ERR_SUCCESS
_RETAIN, _QOS_1, _QOS_2, _DUP = 1, 2, 4, 8  # the flags of a PUBLISH
_TOO_LARGE = 0x95
_PUBACK = struct.Struct("!BBH")
_UNHEARD = logging.Logger(__name__, logging.CRITICAL)  # failures are raised, not logged


class Welcome(NamedTuple):
    """What the broker said on accepting the connection."""

    session_present: bool
    max_packet: int | None
    receive_maximum: int | None
    keepalive: int


class Client(aiomqtt.Client):
    """Good for one connection, from `start` until its wire closes."""

    wire: Wire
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
            max_inflight_messages=0,  # paho would scan its whole window at each PUBACK
            logger=_UNHEARD,
            **_session_options(v5, persistent),
        )
        self.v5 = v5
        self.welcome: Welcome | None = None
        self._persistent = persistent
        self._repeats = Repeats()
        self._deliver: OnMessage = on_message or (lambda *_: None)
        self._client.disable_logger()
        self._client.on_socket_open = self._client.on_socket_close = None

    def start(self, sock: Socket, on_lost: Callable[[Exception], None]) -> None:
        """Take the socket over and send CONNECT."""
        self.wire = Wire(sock, self._read_packet, on_lost)
        replacements = {
            "_create_socket": lambda: sock,
            "_sock_close": lambda: None,
            "_sock_recv": self.wire.recv,
            "_packet_queue": self._write_packet,
            "_handle_publish": self._handle_publish,
            "_handle_pubackcomp": self._handle_puback,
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

    def send(self, topic: str, payload: bytes, retain: bool) -> int:
        """Publish at QoS 1, and return the packet id that `on_answer` will get."""
        while True:
            sent = self._client.publish(topic, payload, 1, retain)
            if sent.rc != MQTTErrorCode.MQTT_ERR_QUEUE_SIZE:  # the id is still in use
                return sent.mid

    def ack(self, tickets: Iterable[int]) -> None:
        # paho keeps no state for an incoming QoS 1 message, so there is none to update.
        if self._persistent:
            pack, kind = _PUBACK.pack, int(paho.PUBACK)
            self.wire.write(b"".join([pack(kind, 2, ticket) for ticket in tickets if ticket]))
            self.wire.flush()

    def ping(self) -> None:
        self._client._send_pingreq()

    def say_goodbye(self) -> None:
        self._client.disconnect()

    def _read_packet(self) -> None:
        if self._client._packet_read() > 0:
            kind = LinkError if self.welcome else VersionError
            raise kind("the broker's answer is not valid MQTT: check the URL's scheme and port")

    def _write_packet(self, command: int, packet: bytes, *_: object) -> MQTTErrorCode:
        self.wire.write(packet)
        return _OK

    def _handle_publish(self) -> MQTTErrorCode:
        incoming = self._client._in_packet
        flags, body = incoming["command"], incoming["packet"]
        if flags & _QOS_2:  # from a subscription that another client left in the session
            return paho.Client._handle_publish(self._client)
        ticket = 0
        try:
            at = 2 + (body[0] << 8 | body[1])
            topic = body[2:at].decode(errors="replace")
            if flags & _QOS_1:
                ticket = body[at] << 8 | body[at + 1]
                at += 2
            if self.v5:  # Tarry uses no property of a message, so none can trip it
                at += sum(VariableByteIntegers.decode(body[at : at + 4])) if body[at] else 1  # type: ignore[no-untyped-call]
        except (IndexError, MalformedPacket):
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        if at > len(body):
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        payload = bytes(body[at:])
        if ticket and not self.v5 and self._repeats.is_repeat(ticket, flags & _DUP, topic, payload):
            return _OK
        self._deliver(topic, payload, flags & _RETAIN != 0, ticket)
        if ticket and not self._persistent:
            self._client._send_puback(ticket)
        return _OK

    def _handle_puback(self, _: str) -> MQTTErrorCode:
        body = self._client._in_packet["packet"]
        mid = int.from_bytes(body[:2])
        if self._client._out_messages.pop(mid, None) is not None:
            code = body[2] if len(body) > 2 else 0
            self.on_answer(mid, _refusal(code) if code >= 0x80 else None)
        return _OK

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

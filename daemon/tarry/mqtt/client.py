"""aiomqtt and paho, put on a `Wire`. Only here do we reach into their internals.

paho frames and decodes the input, logs in, subscribes and encodes what we send. Replaced are its
socket calls, and its handlers for the two packets that come by the thousand: for each of those it
would build a table of every MQTT 5 property, a lock and a log record.
"""

import logging
import math
import struct
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import aiomqtt
from paho.mqtt import client as paho
from paho.mqtt._packet import decode_publish
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.exception import MalformedPacket
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from tarry.config.settings import Mqtt
from tarry.mqtt.dial import Socket
from tarry.mqtt.failures import LinkError, Refusal, VersionError, from_connack
from tarry.mqtt.repeats import Repeats
from tarry.mqtt.wire import Wire

OnMessage = Callable[[str, bytes, bool, int], None]

SESSION_EXPIRY = 0xFFFFFFFF  # never, as on 3.1.1: the broker's own policy decides
RECEIVE_MAXIMUM = 65535

_OK = MQTTErrorCode.MQTT_ERR_SUCCESS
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
    """An aiomqtt client for one connection, from `start` until its wire closes."""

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
            logger=_UNHEARD,
            **_session_options(v5, persistent),
        )
        self.v5 = v5
        self.welcome: Welcome | None = None
        self._persistent = persistent
        self._repeats = Repeats()
        self._deliver: OnMessage = (lambda *_: None) if on_message is None else on_message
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

    def next_packet_id(self) -> int:
        return self._client._mid_generate()

    def send(self, packet_id: int, topic: bytes, payload: bytes, retain: bool) -> None:
        """Publish at QoS 1. paho keeps no copy, and so can never send it again."""
        self._client._send_publish(packet_id, topic, payload, 1, retain)

    def ack(self, tickets: Iterable[int]) -> None:
        # paho keeps no state for an incoming QoS 1 message, so there is none to update.
        if self._persistent:
            kind = int(paho.PUBACK)
            self.wire.write(b"".join([_ACK.pack(kind, 2, it) for it in tickets if it]))
            self.wire.flush()

    def ping(self) -> None:
        self._client._send_pingreq()

    def say_goodbye(self) -> None:
        self._client.disconnect()

    def _write_packet(self, command: int, packet: bytes, *_: object) -> MQTTErrorCode:
        self.wire.write(packet)
        return _OK

    def _read_packet(self) -> None:
        failed = self._client._packet_read() > 0
        # Text from another kind of server would pass for a packet whose end never comes.
        if failed or not (self.welcome or self._client._in_packet["command"] in (0, paho.CONNACK)):
            kind = LinkError if self.welcome else VersionError
            raise kind("the broker's answer is not valid MQTT: check the URL's scheme and port")

    def _handle_publish(self) -> MQTTErrorCode:
        incoming = self._client._in_packet
        # Tarry uses no property of a message. Read as 3.1.1, they lead the payload unparsed.
        dup, qos, retain, name, ticket, _, rest = decode_publish(
            incoming["command"], incoming["packet"], paho.MQTTv311
        )
        if qos > 1:  # from a subscription that another client left in the session
            return paho.Client._handle_publish(self._client)
        topic, payload = name.decode("utf-8", "replace"), bytes(rest)
        if self.v5:
            payload = payload[1 if payload[:1] == b"\0" else _length_of_properties(payload) :]
        elif ticket and self._repeats.is_repeat(ticket, dup, topic, payload):
            return _OK
        self._deliver(topic, payload, retain, ticket)
        if ticket and not self._persistent:
            self._client._send_puback(ticket)
        return _OK

    def _handle_puback(self, _: str) -> MQTTErrorCode:
        body = self._client._in_packet["packet"]
        code = body[2] if len(body) > 2 else 0
        self.on_answer(int.from_bytes(body[:2]), _refusal(code) if code >= 0x80 else None)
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


def _length_of_properties(data: bytes) -> int:
    with suppress(IndexError):
        length: int = sum(VariableByteIntegers.decode(data[:4]))  # type: ignore[no-untyped-call]
        if length <= len(data):
            return length
    raise MalformedPacket


def _refusal(code: int) -> Refusal:
    # Mosquitto answers an oversized payload with a code that belongs to DISCONNECT, which paho
    # would take for a malformed packet.
    name = next(iter(ReasonCode.names.get(code, ())), f"reason code {code}")
    return Refusal(name.lower(), too_large=code == _TOO_LARGE)

"""One connection to the broker, from CONNECT to DISCONNECT."""

import asyncio
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple, NoReturn

import anyio

from tarry.config.settings import Mqtt
from tarry.config.topics import UNSAFE
from tarry.mqtt.client import Client
from tarry.mqtt.failures import BadPacketError, HungUpError, LinkError, Refusal, SilenceError
from tarry.mqtt.transport import dial

Done = Callable[[Refusal | None], None]

MAX_WINDOW = 1024
MAX_PACKET = 1 << 28  # bytes: the most that MQTT's length field can express
CONNECT_TIMEOUT = 10.0  # Seconds to open the socket. The wait for CONNACK has the same limit.
ANSWER_TIMEOUT = 60.0  # seconds for a response to a request, even if pings are answered
GOODBYE_TIMEOUT = 0.5
BACKLOG_TIMEOUT = 5.0  # seconds that the first SUBSCRIBE waits for the end of a backlog

_NOT_IN_TOPIC = re.compile(f"[+#]|{UNSAFE.pattern}")


class _Publish(NamedTuple):
    """A message that waits for room in the window."""

    topic: str
    payload: bytes
    retain: bool
    done: Done
    unheard: Callable[[], None] | None = None


class Connection:
    """One connection. It never reconnects, so a ticket cannot be used on a later connection.

    An exception from `on_message` or `done` is a bug in the caller. It ends the connection, and
    `closed` raises it unchanged.
    """

    session_present: bool
    session_expiry: int | None  # in seconds, if the broker changed it and we rely on the session
    retains: bool  # If False, messages are published without the RETAIN flag.
    max_packet: int | None  # in bytes, if the broker announced a limit, which only MQTT 5 can
    window: int  # the most unanswered publishes; `send` queues the rest

    def __init__(self, client: Client) -> None:
        self.protocol = "5" if client.v5 else "3.1.1"
        self.client_id = client.identifier
        self._client = client
        self._loop = asyncio.get_running_loop()
        self._cause: Exception | None = None
        self._waits: set[anyio.CancelScope] = set()
        self._queued: deque[_Publish] = deque()
        self._heartbeat: asyncio.TimerHandle | None = None
        self._silent_beats = 0
        self._listened = 0.0  # seconds spent not paused, which is the clock for ANSWER_TIMEOUT
        self._unanswered: dict[int, tuple[float, Done, Callable[[], None] | None]] = {}
        self._asked: list[float] = []  # when each unanswered SUBSCRIBE or UNSUBSCRIBE was sent
        self._wildcards = True
        self.idle = True  # False if a request was unanswered when the connection was lost
        client.on_answer = self._on_answer

    @property
    def lost(self) -> bool:
        return self._cause is not None

    async def subscribe(self, filters: Sequence[str]) -> None:
        """Subscribe at QoS 1. On MQTT 5, only a new subscription brings retained messages."""
        if not filters:
            return
        for each in filters:
            if not self._wildcards and re.search("[+#]", each):
                raise LinkError(f"subscription to {each} refused: the broker allows no wildcards")
        with anyio.move_on_after(BACKLOG_TIMEOUT), self._while_open():
            await self._client.read_backlog()
        with self._asking():
            grants = await self._client.request(filters)
        if len(grants) != len(filters):
            raise LinkError("the broker did not answer for every subscription")
        for each, grant in zip(filters, grants, strict=True):
            if grant == 0:
                raise LinkError(f"subscription to {each} granted only QoS 0, which loses messages")
            if grant.is_failure:
                raise LinkError(f"subscription to {each} refused: {str(grant).lower()}")

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        if filters:
            with self._asking():
                await self._client.unsubscribe(list(filters))

    def ack(self, tickets: Iterable[int]) -> None:
        """Acknowledge messages of a persistent connection, in one write."""
        self._client.ack(tickets)

    def pause(self) -> None:
        """Stop reading at once, even responses to our own requests. Pings are still sent."""
        self._client.wire.pause()

    def resume(self) -> None:
        self._client.wire.resume()

    def send(
        self,
        topic: str,
        payload: bytes,
        done: Done,
        *,
        retain: bool = False,
        unheard: Callable[[], None] | None = None,
    ) -> None:
        """Publish at QoS 1, in order.

        `done` is called with the broker's response, or never if the connection is lost. If the
        broker reports that the message has no subscriber, `unheard` is called before `done`.
        """
        self._submit(_Publish(topic, payload, retain, done, unheard))

    async def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Publish at QoS 1, and wait until the broker has acknowledged the message."""
        answer: asyncio.Queue[Refusal | None] = asyncio.Queue()
        with self._while_open():
            self._submit(_Publish(topic, payload, retain, answer.put_nowait))
            refusal = await answer.get()
        if refusal:
            raise LinkError(f"publish to {topic} refused: {refusal.reason}")

    async def closed(self) -> NoReturn:
        """Wait until the connection is lost, and raise the cause."""
        while True:
            with self._while_open():
                await anyio.sleep_forever()

    def _submit(self, publish: _Publish) -> None:
        if self._cause:
            return
        if refusal := self._vet(publish):
            self._loop.call_soon(self._refuse, publish.done, refusal)
        else:
            self._queued.append(publish)
            self._fill_window()

    def _vet(self, publish: _Publish) -> Refusal | None:
        """Refuse a message that would make the broker drop the connection."""
        if found := _NOT_IN_TOPIC.search(publish.topic):
            return Refusal(f"a topic cannot hold {found[0]!a}", too_large=False)
        length = len(publish.topic.encode())
        if not 0 < length <= 65535:
            return Refusal("a topic must have 1 to 65535 bytes", too_large=False)
        body = 2 + length + 2 + self._client.v5 + len(publish.payload)
        size = 1 + (body.bit_length() + 6) // 7 + body
        limit = self.max_packet or MAX_PACKET
        if size > limit:
            return Refusal(f"{size} bytes is over the broker's limit of {limit}", too_large=True)
        return None

    def _refuse(self, done: Done, refusal: Refusal) -> None:
        try:
            if not self._cause:
                done(refusal)
        except Exception as error:
            self._client.wire.close(error)

    def _fill_window(self) -> None:
        while self._queued and len(self._unanswered) < self.window:
            topic, payload, retain, done, unheard = self._queued.popleft()
            retain &= self.retains
            while (packet_id := self._client.next_packet_id()) in self._unanswered:
                pass
            self._unanswered[packet_id] = self._listened, done, None if retain else unheard
            self._client.send(packet_id, topic.encode(), payload, retain)

    def _on_answer(self, packet_id: int, refusal: Refusal | None, heard: bool) -> None:
        if packet_id in self._unanswered:
            _, done, unheard = self._unanswered.pop(packet_id)
            self._fill_window()
            if unheard and not heard:
                unheard()
            done(refusal)

    def _beat(self, interval: float) -> None:
        """Send a ping, or close the connection if the broker has stopped responding.

        We count beats instead of measuring time, so that neither a pause nor a stall of our own
        event loop is blamed on the broker.
        """
        wire = self._client.wire
        self._silent_beats = 0 if wire.alive or wire.paused else self._silent_beats + 1
        self._listened += 0 if wire.paused else interval
        wire.alive = False
        asked = [since for since, *_ in self._unanswered.values()] + self._asked
        if self._silent_beats == 2:
            wire.close(LinkError(f"timed out: the broker was silent for {2 * interval:g} s"))
        elif asked and self._listened - interval - min(asked) >= ANSWER_TIMEOUT:
            wire.close(BadPacketError("timed out: the broker left a request unanswered"))
        else:
            self._heartbeat = self._loop.call_later(interval, self._beat, interval)
            self._client.ping()

    def _on_lost(self, cause: Exception) -> None:
        self._cause = cause
        self.idle = not (self._unanswered or self._asked)
        self._queued.clear()
        if self._heartbeat:
            self._heartbeat.cancel()
        for wait in self._waits:
            wait.cancel()

    @contextmanager
    def _while_open(self) -> Iterator[None]:
        """If the connection is lost, interrupt the body of the context and raise the cause."""
        if not self._cause:
            with anyio.CancelScope() as wait:
                self._waits.add(wait)
                try:
                    yield
                    return
                finally:
                    self._waits.remove(wait)
        assert self._cause
        raise self._cause

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """Like `_while_open`, for a request that must be answered within ANSWER_TIMEOUT."""
        since = self._listened
        self._asked.append(since)
        try:
            with self._while_open():
                yield
        finally:
            self._asked.remove(since)

    async def open(self, settings: Mqtt, patience: float | None) -> None:
        """Log in, and stay paused. `patience` shortens the wait for CONNACK, in seconds."""
        usual = min(CONNECT_TIMEOUT, 3 * max(settings.keepalive / 1e6, 1))
        patience = min(patience or usual, usual)
        sock = await dial(settings, usual)
        try:
            self._client.start(sock, self._on_lost)
            with anyio.move_on_after(patience), self._while_open():
                await self._client.accepted()
            if not (welcome := self._client.welcome):
                raise SilenceError(f"timed out: no answer to the login in {patience:.0f} s")
        except HungUpError as error:
            hint = "check the URL's scheme and port, and whether it wants a client certificate"
            raise HungUpError(f"{error} before the login: {hint}") from None
        except BaseException:
            self._client.wire.close(LinkError("the login failed"))
            raise
        self.session_present = welcome.session_present
        self.session_expiry = welcome.session_expiry if self._client.listens else None
        self.retains = self._client.retains
        self._wildcards = welcome.wildcards
        self.max_packet = welcome.max_packet and min(welcome.max_packet, MAX_PACKET)
        self.window = min(welcome.receive_maximum or MAX_WINDOW, MAX_WINDOW)
        interval = (welcome.keepalive or self._client.keepalive) / 2
        self._heartbeat = self._loop.call_later(interval, self._beat, interval)

    async def close(self) -> None:
        # Closing a socket with unread input resets it, and the broker may then never see our last
        # acknowledgements. So keep reading until the broker hangs up.
        wire = self._client.wire
        try:
            if wire.open:
                self._client.say_goodbye()
                wire.finish()
                with anyio.move_on_after(GOODBYE_TIMEOUT, shield=True), suppress(LinkError):
                    await self.closed()
        finally:
            wire.close(LinkError("the connection was closed"))

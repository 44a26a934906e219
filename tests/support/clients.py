"""A plain MQTT client, to stand for devices and consumers. It shares no code with the daemon."""

import json
import socket
import threading
import time
import uuid
from typing import NamedTuple

from paho.mqtt import client as paho

from tests.support.programs import wait_for


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool
    qos: int
    time: float  # of arrival, by time.time()

    def json(self):
        return json.loads(self.payload)


class Client:
    """An MQTT 3.1.1 client on a thread of its own. Entering connects it.

    What it receives gathers in `.messages`. After losing the broker it reconnects (unless
    `reconnect=False`), subscribes again if its session is gone, and sends again what was not
    acknowledged. With `persistent=True` the broker keeps its messages meanwhile.
    With `acknowledge=False` it stands for a consumer that is still at work.
    A payload is bytes, text, or anything else that JSON can hold.
    """

    def __init__(
        self,
        port,
        *,
        client_id=None,
        persistent=False,
        reconnect=True,
        acknowledge=True,
        username=None,
        password=None,
    ):
        self.messages = []
        self._port = port
        self._filters = {}
        self._grants = {}
        self._login = None
        self._answered = 0
        self._sent = 0
        self._progress = threading.Condition()
        self._paho = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            client_id or f"test-{uuid.uuid4().hex[:12]}",
            clean_session=not persistent,
            reconnect_on_failure=reconnect,
            manual_ack=not acknowledge,
        )
        if username:
            self._paho.username_pw_set(username, password)
        self._paho.max_inflight_messages = 0  # publish_many keeps the window
        self._paho.reconnect_delay_set(0.05, 0.5)
        self._paho.on_socket_open = self._on_socket_open
        self._paho.on_connect = self._on_connect
        self._paho.on_message = self._on_message
        self._paho.on_subscribe = self._on_subscribe
        self._paho.on_publish = self._on_publish

    def __enter__(self):
        self._paho.connect("127.0.0.1", self._port)
        self._paho.loop_start()
        try:
            wait_for(lambda: self._login is not None)
            assert not self._login.is_failure, f"login refused: {self._login}"
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._paho.disconnect()
        self._paho.loop_stop()
        self._paho._reset_sockets()

    @property
    def connected(self):
        return self._paho.is_connected()

    def subscribe(self, topic_filter, qos=1):
        """Subscribe, and wait until the broker has agreed."""
        self._filters[topic_filter] = qos
        wait_for(lambda: self.connected)
        _, mid = self._paho.subscribe(topic_filter, qos)
        [grant] = wait_for(lambda: self._grants.pop(mid, None))
        assert not grant.is_failure, f"subscription to {topic_filter} refused"
        return self

    def publish(self, topic, payload=b"", qos=1, retain=False):
        """Publish, and wait until the broker has acknowledged it."""
        self.publish_many([(topic, payload)], qos, retain)

    def publish_many(self, messages, qos=1, retain=False):
        """Publish (topic, payload) pairs in order, and wait until all are acknowledged."""
        window = 10 if qos == 2 else 500
        for topic, payload in messages:
            self._until_unanswered(window)
            if not isinstance(payload, bytes | str):
                payload = json.dumps(payload)
            with self._progress:
                self._sent += 1
            self._paho.publish(topic, payload, qos, retain)
        self._until_unanswered(0)

    def received(self, topic_filter="#"):
        """The messages so far whose topic matches."""
        return [m for m in self.messages if paho.topic_matches_sub(topic_filter, m.topic)]

    def wait(self, count=1, topic_filter="#", timeout=30):
        """Wait for at least `count` matching messages, and return all of them."""
        wait_for(lambda: len(self.received(topic_filter)) >= count, timeout)
        return self.received(topic_filter)

    def _until_unanswered(self, most):
        with self._progress:
            done = self._progress.wait_for(lambda: self._sent - self._answered <= most, 60)
        assert done, "the broker did not acknowledge a publish"

    def _on_socket_open(self, _client, _data, sock):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)

    def _on_connect(self, client, _data, flags, reason, _properties):
        if self._filters and not flags.session_present:
            client.subscribe(list(self._filters.items()))
        self._login = reason

    def _on_subscribe(self, _client, _data, mid, grants, _properties):
        self._grants[mid] = grants

    def _on_publish(self, *_):
        with self._progress:
            self._answered += 1
            self._progress.notify_all()

    def _on_message(self, _client, _data, got):
        self.messages.append(Message(got.topic, got.payload, got.retain, got.qos, time.time()))

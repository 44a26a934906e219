"""For tests that drive the daemon's own MQTT link on an event loop."""

from typing import NamedTuple

import anyio

from tarry.config.settings import Address, Mqtt
from tarry.mqtt import LinkError, connect

SECOND = 1_000_000


def reach(server, **changes):
    """Settings that reach a test broker or proxy, with the certificates it made."""
    files = {name: getattr(server, name, None) for name in ("ca_file", "cert_file", "key_file")}
    where = {"address": Address("127.0.0.1", server.port), "scheme": server.url.partition(":")[0]}
    return Mqtt(**where | files | changes)


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    ticket: int


class Inbox(list):
    """An `on_message` that keeps what it is given."""

    def __call__(self, *delivery):
        self.append(Delivery(*delivery))

    @property
    def payloads(self):
        return [each.payload for each in self]

    async def holds(self, payload):
        await until(lambda: payload in self.payloads)


async def until(condition):
    with anyio.fail_after(30):
        while not condition():  # noqa: ASYNC110
            await anyio.sleep(0.005)


async def echo(settings, payload=b"hello", topic="echo"):
    """Send a message to ourselves, and return the connection that carried it."""
    inbox = Inbox()
    async with connect(settings, client_id="echo", on_message=inbox) as link:
        await link.subscribe([topic])
        await link.publish(topic, payload)
        await inbox.holds(payload)
    return link


async def failure(settings):
    """The message with which connecting fails."""
    try:
        async with connect(settings, client_id="doomed"):
            raise AssertionError("it connected")
    except LinkError as error:
        return str(error)

"""The link to the broker. Nothing outside this package knows of aiomqtt or paho.

From the top down: `login` makes a `connection`, which is what the daemon uses; `client` adjusts
the two libraries, `wire` moves the bytes, and `dial` opens the socket. `link` reconnects, and
`embedded` is the broker that Tarry brings along.
"""

from tarry.mqtt.connection import Connection
from tarry.mqtt.failures import LinkError, Refusal
from tarry.mqtt.login import connect, end_session

__all__ = ["Connection", "LinkError", "Refusal", "connect", "end_session"]

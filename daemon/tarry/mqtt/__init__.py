"""Tarry's MQTT client. No other package imports aiomqtt or paho.

Tarry needs three things that an ordinary client does not offer. It acknowledges a message only
after the journal has it. It can stop reading, so that a backlog stays with the broker. And it must
learn the broker's response to each publish, to decide whether to retry.

`connect` (in `login`) negotiates MQTT 5 or 3.1.1 and yields a `Connection`. Each incoming message
goes to a callback together with a *ticket*, which is its packet id. The caller passes the ticket to
`Connection.ack` when the message is safe. A `Connection` never reconnects and never resends. When
it is lost, every call that waits on it raises `LinkError`.

A `Link` (in `link`) is the loop around that: it connects, serves, and connects again with backoff.
A session has up to three links, for requests, for commands and for `done` reports. They are
separate so that pausing the requests delays neither of the others.

Below `Connection`, `client` adapts the two libraries, `verdicts` decodes the broker's responses,
and `transport` opens the socket and moves the bytes. `failures` has the errors.

`embedded` runs nats-server as a child process when no broker is configured, and `ack_wait` tunes
when that server resends a message.
"""

from tarry.mqtt.connection import Connection
from tarry.mqtt.failures import LinkError, Refusal
from tarry.mqtt.login import connect, end_session

__all__ = ["Connection", "LinkError", "Refusal", "connect", "end_session"]

"""What can go wrong on the link, in words that an operator can act on."""

import os
import socket
import ssl
from typing import NamedTuple

from tarry.errors import TarryError


class LinkError(TarryError):
    """The connection could not be made, was lost, or was denied a request."""


class HungUpError(LinkError):
    """The broker closed the connection and gave no reason."""


class VersionError(LinkError):
    """The broker does not speak this version of MQTT."""


class Refusal(NamedTuple):
    """Why one publish failed, on a connection that is still good."""

    reason: str
    too_large: bool


def from_socket(error: OSError) -> LinkError:
    match error:
        case ssl.SSLEOFError() | ssl.SSLZeroReturnError():
            return HungUpError("the broker closed the TLS connection")
        case ssl.SSLError() if "UNKNOWN_CA" in str(error):
            return LinkError("the broker does not trust our client certificate")
        case ssl.SSLError():
            return LinkError(f"TLS failed: {in_words(error)}")
        case socket.gaierror():
            return LinkError(f"cannot find the broker's host: {error.strerror}")
        case TimeoutError():
            return LinkError("connection timed out")
        case ConnectionResetError() | ConnectionAbortedError() | BrokenPipeError():
            return HungUpError("the broker closed the connection")
        case _:
            return LinkError(in_words(error))


def in_words(error: OSError) -> str:
    """The cause alone, without the numbers and source lines that Python adds."""
    if isinstance(error, ssl.SSLError):
        return (getattr(error, "reason", None) or "not valid PEM").replace("_", " ").lower()
    return os.strerror(error.errno).lower() if error.errno else str(error)


def from_connack(code: int, name: str) -> LinkError:
    """Name a refused login. paho gives MQTT 5's codes for both versions."""
    match code:
        case 0x84:
            return VersionError("the broker does not speak this MQTT version: see mqtt.protocol")
        case 0x86 | 0x87:  # Mosquitto says "not authorized" for both
            return LinkError("not authorized: bad username or password")
        case _:
            return LinkError(f"the broker refused the connection: {name.lower()}")
